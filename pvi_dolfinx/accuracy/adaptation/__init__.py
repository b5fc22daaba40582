"""What an adaptive run needs: shares of its tolerance, cells to cut, and a move between meshes."""
