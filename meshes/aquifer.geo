// A vertical section through a sand aquifer, 2 long and 1 high, crossed by a dipping clay layer.
// Remake the mesh with: gmsh -2 aquifer.geo
size = 0.06;

// Up the river bank, then up the outlet: base, foot of the clay, head of the clay, ground.
Point(1) = {0, 0, 0, size};
Point(2) = {0, 0.6, 0, size};
Point(3) = {0, 0.8, 0, size};
Point(4) = {0, 1, 0, size};
Point(5) = {2, 0, 0, size};
Point(6) = {2, 0.35, 0, size};
Point(7) = {2, 0.65, 0, size};
Point(8) = {2, 1, 0, size};

For level In {1:4}
  Line(level) = {level, level + 4};
EndFor
For layer In {1:3}
  Line(10 + layer) = {layer, layer + 1};
  Line(20 + layer) = {layer + 4, layer + 5};
  Curve Loop(layer) = {layer, 20 + layer, -(layer + 1), -(10 + layer)};
  Plane Surface(layer) = {layer};
EndFor

Physical Surface("sand", 1) = {1, 3};
Physical Surface("clay", 2) = {2};
Physical Curve("river", 1) = {11:13};
Physical Curve("outlet", 2) = {21:23};
Physical Curve("bedrock", 3) = {1};
Physical Curve("ground", 4) = {4};
