// The unit cube in two layers: prisms in the lower half, and tetrahedra above them.
h = 0.3;

Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {0, 1, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};
Plane Surface(1) = {1};

lower[] = Extrude {0, 0, 0.5} { Surface{1}; Layers{2}; Recombine; };
upper[] = Extrude {0, 0, 0.5} { Surface{lower[0]}; };

Physical Volume("lower", 1) = {lower[1]};
Physical Volume("upper", 2) = {upper[1]};
Physical Surface("floor", 11) = {1};
Physical Surface("lid", 12) = {upper[0]};
