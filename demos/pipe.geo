// An insulated pipe in a slab. To make the mesh: gmsh -2 -format msh22 pipe.geo
Mesh.MeshSizeMax = 0.2;

// The corners of the slab (1 to 4), and of a square that moves with the pipe (5 to 8).
x[] = {-1, 1, 1, -1};
y[] = {-1, -1, 1, 1};
Point(20) = {0, 0, 0};
For i In {0:3}
  Point(1 + i) = {2 * x[i], 1.5 * y[i], 0};
  Point(5 + i) = {0.6 * x[i], 0.6 * y[i], 0, 0.13};
  Point(9 + i) = {0.45 * x[i] / Sqrt(2), 0.45 * y[i] / Sqrt(2), 0, 0.09};
  Point(13 + i) = {0.25 * x[i] / Sqrt(2), 0.25 * y[i] / Sqrt(2), 0, 0.06};
EndFor
For i In {0:3}
  j = (i + 1) % 4;
  Line(1 + i) = {1 + i, 1 + j};
  Line(5 + i) = {5 + i, 5 + j};
  Circle(9 + i) = {9 + i, 20, 9 + j};
  Circle(13 + i) = {13 + i, 20, 13 + j};
  Line(17 + i) = {1 + i, 5 + i};
  Line(21 + i) = {1 + i, 5 + j};
EndFor

// Eight triangles between the two, which the mesh must follow.
For i In {0:3}
  Curve Loop(1 + i) = {1 + i, 17 + (i + 1) % 4, -(21 + i)};
  Curve Loop(5 + i) = {21 + i, -(5 + i), -(17 + i)};
  Plane Surface(1 + i) = {1 + i};
  Plane Surface(5 + i) = {5 + i};
EndFor
Curve Loop(9) = {5:8};
Curve Loop(10) = {9:12};
Curve Loop(11) = {13:16};
Plane Surface(9) = {9, 10};
Plane Surface(10) = {10, 11};

Physical Surface("concrete", 1) = {1:9};
Physical Surface("insulation", 2) = {10};
Physical Curve("surface", 3) = {3};
Physical Curve("pipe", 4) = {13:16};
