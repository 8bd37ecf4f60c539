pkg_check_modules(EXPAT REQUIRED IMPORTED_TARGET expat)

vkw_library(vkw_fleet_server
            catalog/apps.c catalog/manifest.c server/evict.c server/status_cache.c maintenance/check.c maintenance/gc.c config/fleet.c catalog/index.c server/leases.c catalog/quota.c
            members/members.c maintenance/migrate.c maintenance/mirror.c server/monitor.c server/publish.c members/reports.c server/routes.c storage/s3_client.c server/server.c
            members/status.c members/status_print.c storage/storage.c storage/files.c storage/s3.c catalog/head.c server/housekeeping.c
            server/serve.c server/take_report.c
            LINK vkw_config vkw_fleet vkw_store vkw_serve PkgConfig::EXPAT PkgConfig::SYSTEMD)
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
