# The layer, command and worker for Flatpak apps, from the archive that deploy/archive makes. An app
# sees the extension whose branch is its runtime's version, so change both for another runtime.
id: org.freedesktop.Platform.VulkanLayer.vkwarm
branch: "25.08"
runtime: org.freedesktop.Platform
runtime-version: "25.08"
sdk: org.freedesktop.Sdk
build-extension: true
appstream-compose: false
separate-locales: false
build-options:
  prefix: /usr/lib/extensions/vulkan/vkwarm
  no-debuginfo: true
cleanup:
  - /bin/vkwarmd
  - /bin/vkwarm-fleet
  - /lib/systemd
  - /lib/vkwarm-bundled/librocksdb.*
  - /share/bash-completion
  - /share/fish
  - /share/man
  - /share/zsh
modules:
  - name: vkwarm
    buildsystem: simple
    sources:
      - type: archive
        path: ../../build/vkwarm-x86_64.tar.gz
    build-commands:
      # Flatpak shows the manifests in another folder, from which a relative path leads nowhere.
      - sed -i 's|"\.\./\.\./\.\./|"/usr/lib/extensions/vulkan/vkwarm/|' share/vulkan/*/*.json
      - cp -r bin lib libexec share /usr/lib/extensions/vulkan/vkwarm
