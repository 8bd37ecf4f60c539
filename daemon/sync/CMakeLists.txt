vkw_library(vkwd_sync
            builder.c download.c head.c modules.c state.c run.c pull.c pull_blobs.c push.c report.c fleet_session.c
            recover.c sync.c
            LINK vkwd_core vkw_fleet)
