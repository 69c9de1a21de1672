name: xdpntp
arch: ${ARCH}
version: ${VERSION}
section: net
maintainer: The xdpntp authors
license: MIT
description: |
  NTP server that answers from XDP
  It stands in front of the host's chronyd or ntpd, serves that daemon's time,
  and never touches the clock.
contents:
  - src: dist/root/usr
    dst: /usr
    type: tree
  - src: dist/root/etc/xdpntp/xdpntp.toml
    dst: /etc/xdpntp/xdpntp.toml
    type: config|noreplace
scripts:
  postinstall: packaging/scripts/after-install
  preremove: packaging/scripts/before-remove
