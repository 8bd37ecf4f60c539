vkw_library(vkw_net address.c channel.c client.c fleet_wait.c owner.c totals.c LINK vkw_object vkw_proto_daemon)
vkw_library(vkw_tls tls.c LINK vkw_net)
