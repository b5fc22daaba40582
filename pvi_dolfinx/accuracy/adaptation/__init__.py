"""What an adaptive run needs: an error budget, marking, remeshing and transfer between meshes."""
