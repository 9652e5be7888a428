# RECORDINGS=/path/to/flights docker compose -f images/compose.yaml up --build
#
# Every port is mapped to this machine's loopback. For other machines, put this one's address in the place of each 127.0.0.1.
# Telnet and iSCSI have no login, so whoever reaches them can read the recordings.
services:
  rmm:
    build:
      context: ..
      dockerfile: Containerfile
    command:
      - "/data"
      - "--advertise=127.0.0.1,telnet=20923,ftp=20921,ftp-data=20900-20915,iscsi=23260,slp=20427,http=28923,stream=20621,irig168=25168"
    environment:
      # With none, the log has a link with a new token.
      - RMM_HTTP_TOKEN
    volumes:
      - "${RECORDINGS:?name a folder of recordings}:/data:ro"
    read_only: true
    tmpfs:
      - /tmp
    cap_drop:
      - ALL
    ports:
      - "127.0.0.1:20923:10923"
      - "127.0.0.1:20921:10921"
      - "127.0.0.1:20900-20915:10900-10915"
      - "127.0.0.1:23260:3260"
      - "127.0.0.1:20427:10427"
      - "127.0.0.1:20427:10427/udp"
      - "127.0.0.1:28923:8923"
      # These lead somewhere with --profile=recorder, and with --irig168-port=5168.
      - "127.0.0.1:20621:10621"
      - "127.0.0.1:20621:10621/udp"
      - "127.0.0.1:25168:5168/udp"
