pkg_check_modules(EXPAT REQUIRED IMPORTED_TARGET expat)

vkw_library(vkw_fleet_server
            apps.c branch.c budget.c census.c check.c collect.c home.c index.c leases.c ledger.c
            members.c migrate.c mirror.c monitor.c publish.c reports.c routes.c s3.c server.c
            status.c status_print.c storage.c storage_files.c storage_s3.c tree.c upkeep.c
            serve.c take_report.c
            LINK vkw_config vkw_fleet vkw_store vkw_serve PkgConfig::EXPAT PkgConfig::SYSTEMD)
vkw_program(vkwarm-fleet commands.c init.c main.c LINK vkw_fleet_server)
install(TARGETS vkwarm-fleet)

# The dashboard's files as arrays: dashboard.js gives dashboard_js[] in "dashboard.h".
set(arrays "")
foreach(type html css js svg)
  set(file ${CMAKE_CURRENT_SOURCE_DIR}/dashboard/dashboard.${type})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${file})
  file(READ ${file} bytes HEX)
  string(REGEX REPLACE ".." "0x\\0," bytes "${bytes}")
  string(APPEND arrays "static const unsigned char dashboard_${type}[] = {${bytes}};\n")
endforeach()
file(CONFIGURE OUTPUT ${PROJECT_BINARY_DIR}/generated/dashboard.h CONTENT "${arrays}")
