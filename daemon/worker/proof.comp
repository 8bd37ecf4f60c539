#version 450

// Unlike the anchor, so that no cache of the device's own can answer for it.
layout(local_size_x = 2) in;
shared uint count;

void main() { atomicAdd(count, 1); }
