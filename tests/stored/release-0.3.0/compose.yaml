# Written by `airbed compose`, which may overwrite it.
#
#   docker compose up               runs and audits it, and leaves the results in ./runs/latest
#   docker compose run --rm audit   does the same, and exits with the status of the run and the audit
#   docker compose down -v          removes the containers, networks and keys
#
# Each node has its own key, and a network that it shares with the air alone.
x-hardened: &hardened
  image: ${COMPOSE_PROJECT_NAME}-airbed
  read_only: true
  cap_drop: [ALL]
  dns: [127.0.0.1]
  pull_policy: never
  security_opt: ['no-new-privileges:true']
services:
  keys:
    <<: *hardened
    command: [python, -P, -m, orchestrator.docker.entry, keys, /scheme/scheme.py, bs-0, bs-1, ue-0, ue-1]
    cap_add: [DAC_OVERRIDE]
    network_mode: none
    volumes:
    - key-orchestrator:/keys/orchestrator
    - key-audit:/keys/audit
    - key-air:/keys/air
    - key-bs-0:/keys/bs-0
    - key-bs-1:/keys/bs-1
    - key-ue-0:/keys/ue-0
    - key-ue-1:/keys/ue-1
    - declare:/declared:ro
    - type: bind
      source: /tmp/runs/own/stepped.py
      target: /scheme/scheme.py
      read_only: true
      bind: {create_host_path: false}
    - type: bind
      source: /tmp/runs/own/steps.py
      target: /scheme/scheme.files/steps.py
      read_only: true
      bind: {create_host_path: false}
    - type: bind
      source: /tmp/runs/own/steps.npy
      target: /scheme/scheme.files/steps.npy
      read_only: true
      bind: {create_host_path: false}
    environment: {AIRBED_DECLARATION: /declared/declaration.json}
    depends_on:
      declare: {condition: service_completed_successfully}
    build:
      context: ./compose.image
      args: {BASE_IMAGE: '${AIRBED_BASE_IMAGE:-python:3.11-slim}', PACKAGES: '${AIRBED_PACKAGES:-}'}
    pull_policy: build
    security_opt: ['no-new-privileges:true', label=disable]
  declare:
    <<: *hardened
    command: [python, -P, -m, orchestrator.docker.entry, declare, /scheme/scheme.py, /declared/declaration.json, '120']
    cap_add: [SETUID, SETGID, DAC_OVERRIDE]
    network_mode: none
    volumes:
    - declare:/declared
    - type: bind
      source: /tmp/runs/own/stepped.py
      target: /scheme/scheme.py
      read_only: true
      bind: {create_host_path: false}
    - type: bind
      source: /tmp/runs/own/steps.py
      target: /scheme/scheme.files/steps.py
      read_only: true
      bind: {create_host_path: false}
    - {type: tmpfs, target: /tmp}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
    security_opt: ['no-new-privileges:true', label=disable]
  orchestrator:
    <<: *hardened
    command: [python, -P, -m, orchestrator.docker.entry, as-owner, /airbed/runs, orchestrate, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.2:5750', --scheme, /run/secrets/scheme.py, --audit, --live, --pace=10.0, --bs=2, --ues=2, --iterations=10000, --set=training.every_iteration=true, --set=score.uplink=true]
    user: 0:0
    cap_add: [SETUID, SETGID]
    working_dir: /airbed
    volumes:
    - key-orchestrator:/run/secrets:ro
    - type: bind
      source: ./runs
      target: /airbed/runs
      bind: {create_host_path: true, selinux: z}
    - type: bind
      source: ${AIRBED_DOCKER_SOCKET:-/var/run/docker.sock}
      target: /var/run/docker.sock
      bind: {create_host_path: false}
    - {type: tmpfs, target: /tmp}
    - ticket:/ticket
    environment: {AIRBED_DECLARATION: /run/secrets/declaration.json, AIRBED_COMPOSE_PROJECT: '${COMPOSE_PROJECT_NAME}', AIRBED_SEED: '${AIRBED_SEED:-}'}
    networks:
      control: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.3'}
      live-view: {}
    depends_on: [air, bs-0, bs-1, ue-0, ue-1]
    ports: ['127.0.0.1:8750:8750']
    stop_grace_period: 2m
    security_opt: ['no-new-privileges:true', label=disable]
  audit:
    <<: *hardened
    command: [python, -P, -m, airbed.cli.services, audit, --wait, '132']
    user: 0:0
    cap_add: [SETUID, SETGID]
    working_dir: /airbed
    volumes:
    - key-audit:/run/secrets:ro
    - type: bind
      source: ./runs
      target: /airbed/runs
      bind: {create_host_path: true, selinux: z}
    - {type: tmpfs, target: /tmp}
    - ticket:/ticket
    network_mode: none
    depends_on: [orchestrator]
  air:
    <<: *hardened
    command: [python, -P, -m, orchestrator.docker.entry, as-owner, /airbed/runs, air, --keys, /run/secrets, --bind, '0.0.0.0:5750', --wait, '132']
    user: 0:0
    cap_add: [SETUID, SETGID]
    sysctls: {net.ipv4.ip_forward: '0'}
    working_dir: /airbed
    volumes:
    - key-air:/run/secrets:ro
    - type: bind
      source: ./runs
      target: /airbed/runs
      bind: {create_host_path: true, selinux: z}
    - {type: tmpfs, target: /tmp}
    networks:
      control: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.2'}
      bs-0: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.18'}
      bs-1: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.34'}
      ue-0: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.26'}
      ue-1: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.42'}
    depends_on:
      keys: {condition: service_completed_successfully}
    mem_limit: ${AIRBED_AIR_MEMORY:-3072M}
  bs-0:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-0, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.18:5750', --scheme, /run/secrets/scheme.py, --wait, '132']
    user: 65534:65534
    volumes: ['key-bs-0:/run/secrets:ro']
    networks:
      bs-0: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.19'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-1:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-1, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.34:5750', --scheme, /run/secrets/scheme.py, --wait, '132']
    user: 65534:65534
    volumes: ['key-bs-1:/run/secrets:ro']
    networks:
      bs-1: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.35'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  ue-0:
    <<: *hardened
    command: [python, -P, -m, nodes, ue-0, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.26:5750', --scheme, /run/secrets/scheme.py, --wait, '132']
    user: 65534:65534
    volumes: ['key-ue-0:/run/secrets:ro']
    networks:
      ue-0: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.27'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  ue-1:
    <<: *hardened
    command: [python, -P, -m, nodes, ue-1, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.42:5750', --scheme, /run/secrets/scheme.py, --wait, '132']
    user: 65534:65534
    volumes: ['key-ue-1:/run/secrets:ro']
    networks:
      ue-1: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.43'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
networks:
  control:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.0/29'}
  bs-0:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.16/29'}
  bs-1:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.32/29'}
  ue-0:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.24/29'}
  ue-1:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.40/29'}
  live-view: {}
volumes:
  key-orchestrator: {}
  key-audit: {}
  key-air: {}
  key-bs-0: {}
  key-bs-1: {}
  key-ue-0: {}
  key-ue-1: {}
  ticket: {}
  declare: {}
