pkg_check_modules(EXPAT REQUIRED IMPORTED_TARGET expat)

vkw_library(vkwf_storage storage/files.c storage/s3.c storage/s3_client.c storage/storage.c
  LINK vkw_fleet PkgConfig::EXPAT)
vkw_library(vkwf_catalog catalog/apps.c catalog/head.c catalog/index.c catalog/manifest.c
  catalog/quota.c config/fleet.c
  LINK vkwf_storage vkw_config vkw_db)
vkw_library(vkwf_members members/members.c members/reports.c members/status.c members/status_print.c
  LINK vkwf_catalog)
vkw_library(vkwf_maintenance maintenance/check.c maintenance/gc.c maintenance/migrate.c
  maintenance/mirror.c
  LINK vkwf_catalog)
vkw_library(vkw_fleet_server server/evict.c server/hand_out.c
  server/housekeeping.c server/leases.c server/monitor.c
  server/publish.c server/routes.c server/serve.c server/server.c server/status_cache.c
  server/take_report.c
  LINK vkwf_maintenance vkwf_members vkw_http_server PkgConfig::SYSTEMD)
vkw_program(vkwarm-fleet commands.c init.c main.c LINK vkw_fleet_server)
install(TARGETS vkwarm-fleet)

# The dashboard's files as arrays: dashboard.js gives dashboard_js[] in "dashboard.h".
set(arrays "")
foreach(type html css js svg)
  set(file ${CMAKE_CURRENT_SOURCE_DIR}/server/dashboard/dashboard.${type})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${file})
  file(READ ${file} bytes HEX)
  string(REGEX REPLACE ".." "0x\\0," bytes "${bytes}")
  string(APPEND arrays "static const unsigned char dashboard_${type}[] = {${bytes}};\n")
endforeach()
file(CONFIGURE OUTPUT ${PROJECT_BINARY_DIR}/generated/dashboard.h CONTENT "${arrays}")
