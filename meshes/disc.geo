// The unit disc.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Mesh.MeshSizeMax = 0.1;

Physical Surface("disc", 1) = {1};
Physical Curve("rim", 2) = {1};
