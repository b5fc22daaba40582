// A channel of fluid with a round inclusion of gel. Its right side is a membrane.
h = 0.1;

Point(1) = {0, 0, 0, h};
Point(2) = {2, 0, 0, h};
Point(3) = {2, 1, 0, h};
Point(4) = {0, 1, 0, h};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};

Point(5) = {1.2, 0.5, 0, h};
Point(6) = {1.5, 0.5, 0, h};
Point(7) = {0.9, 0.5, 0, h};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 6};
Curve Loop(2) = {5, 6};

Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Surface("fluid", 1) = {1};
Physical Surface("gel", 2) = {2};
Physical Curve("inlet", 11) = {4};
Physical Curve("membrane", 12) = {2};
Physical Curve("walls", 13) = {1, 3};
