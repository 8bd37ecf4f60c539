vkw_protobuf(common)
foreach(name daemon worker store fleet)
  vkw_protobuf(${name} LINK vkw_proto_common)
endforeach()
