pkg_check_modules(INIH REQUIRED IMPORTED_TARGET inih)

vkw_library(vkw_fleet_server
            branch.c check.c home.c index.c leases.c members.c mirror.c publish.c reports.c routes.c server.c
            status.c status_print.c storage.c storage_files.c tree.c
            LINK vkw_fleet vkw_store vkw_serve PkgConfig::INIH PkgConfig::SYSTEMD)
vkw_program(vkwarm-fleet commands.c main.c LINK vkw_fleet_server)
install(TARGETS vkwarm-fleet)
