# Written by `airbed compose`, which may overwrite it.
#
#   docker compose up               runs and audits it, and leaves the results in ./runs/latest
#   docker compose run --rm audit   does the same, and exits with the status of the run and the audit
#   docker compose down -v          removes the containers, networks and keys
#
# Each node has its own key, and a network that it shares with the air alone.
# For another network: docker compose run --rm configure --bs 16 --ues 10
# To come back:        docker compose run --rm configure --reset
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
    command: [python, -P, -m, airbed.cli.services, keys, bs-0, bs-1, bs-2, bs-3, bs-4, bs-5, bs-6, bs-7, bs-8, ue-0, ue-1, ue-2, ue-3, ue-4, ue-5]
    cap_add: [DAC_OVERRIDE]
    network_mode: none
    volumes: ['key-orchestrator:/keys/orchestrator', 'key-audit:/keys/audit', 'key-air:/keys/air', 'key-bs-0:/keys/bs-0', 'key-bs-1:/keys/bs-1', 'key-bs-2:/keys/bs-2', 'key-bs-3:/keys/bs-3', 'key-bs-4:/keys/bs-4', 'key-bs-5:/keys/bs-5', 'key-bs-6:/keys/bs-6', 'key-bs-7:/keys/bs-7', 'key-bs-8:/keys/bs-8', 'key-ue-0:/keys/ue-0', 'key-ue-1:/keys/ue-1', 'key-ue-2:/keys/ue-2', 'key-ue-3:/keys/ue-3', 'key-ue-4:/keys/ue-4', 'key-ue-5:/keys/ue-5']
    build:
      context: .
      args: {BASE_IMAGE: '${AIRBED_BASE_IMAGE:-python:3.11-slim}', PACKAGES: '${AIRBED_PACKAGES:-}'}
    pull_policy: build
  configure:
    <<: *hardened
    profiles: [configure]
    entrypoint: [python, -P, -m, airbed.cli.services, configure]
    cap_add: [SETUID, SETGID, DAC_OVERRIDE]
    network_mode: none
    working_dir: /host/project
    volumes:
    - {type: tmpfs, target: /host}
    - type: bind
      source: .
      target: /host/project
      bind: {create_host_path: false}
    - type: bind
      source: ${AIRBED_DOCKER_SOCKET:-/var/run/docker.sock}
      target: /host/docker.sock
      bind: {create_host_path: false}
    - {type: tmpfs, target: /tmp}
    environment: {AIRBED_COMPOSE_PROJECT: '${COMPOSE_PROJECT_NAME}', DOCKER_HOST: 'unix:///host/docker.sock'}
    build:
      context: .
      args: {BASE_IMAGE: '${AIRBED_BASE_IMAGE:-python:3.11-slim}', PACKAGES: '${AIRBED_PACKAGES:-}'}
    pull_policy: build
    security_opt: ['no-new-privileges:true', label=disable]
  orchestrator:
    <<: *hardened
    command: [python, -P, -m, airbed.cli.services, orchestrator, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.2:5750', --audit]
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
    environment:
      AIRBED_SCENARIO: |
        format = 3
        fault = []
        network.bs = 9
        network.ues = 6
        training.pilot_length = 12
        run.drops = 1
        run.backend = "docker"
        run.record = true
      AIRBED_COMPOSE_PROJECT: ${COMPOSE_PROJECT_NAME}
      AIRBED_SEED: ${AIRBED_SEED:-}
    networks:
      control: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.3'}
    depends_on: [air, bs-0, bs-1, bs-2, bs-3, bs-4, bs-5, bs-6, bs-7, bs-8, ue-0, ue-1, ue-2, ue-3, ue-4, ue-5]
    security_opt: ['no-new-privileges:true', label=disable]
  audit:
    <<: *hardened
    command: [python, -P, -m, airbed.cli.services, audit, --wait, '165']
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
    command: [python, -P, -m, airbed.cli.services, air, /airbed/runs, --keys, /run/secrets, --bind, '0.0.0.0:5750', --wait, '165']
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
      bs-2: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.50'}
      bs-3: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.66'}
      bs-4: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.82'}
      bs-5: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.98'}
      bs-6: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.114'}
      bs-7: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.130'}
      bs-8: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.146'}
      ue-0: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.26'}
      ue-1: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.42'}
      ue-2: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.58'}
      ue-3: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.74'}
      ue-4: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.90'}
      ue-5: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.106'}
    depends_on:
      keys: {condition: service_completed_successfully}
    mem_limit: ${AIRBED_AIR_MEMORY:-1024M}
  bs-0:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-0, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.18:5750', --wait, '165']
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
    command: [python, -P, -m, nodes, bs-1, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.34:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-1:/run/secrets:ro']
    networks:
      bs-1: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.35'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-2:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-2, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.50:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-2:/run/secrets:ro']
    networks:
      bs-2: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.51'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-3:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-3, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.66:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-3:/run/secrets:ro']
    networks:
      bs-3: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.67'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-4:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-4, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.82:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-4:/run/secrets:ro']
    networks:
      bs-4: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.83'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-5:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-5, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.98:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-5:/run/secrets:ro']
    networks:
      bs-5: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.99'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-6:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-6, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.114:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-6:/run/secrets:ro']
    networks:
      bs-6: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.115'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-7:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-7, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.130:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-7:/run/secrets:ro']
    networks:
      bs-7: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.131'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  bs-8:
    <<: *hardened
    command: [python, -P, -m, nodes, bs-8, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.146:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-bs-8:/run/secrets:ro']
    networks:
      bs-8: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.147'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  ue-0:
    <<: *hardened
    command: [python, -P, -m, nodes, ue-0, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.26:5750', --wait, '165']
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
    command: [python, -P, -m, nodes, ue-1, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.42:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-ue-1:/run/secrets:ro']
    networks:
      ue-1: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.43'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  ue-2:
    <<: *hardened
    command: [python, -P, -m, nodes, ue-2, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.58:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-ue-2:/run/secrets:ro']
    networks:
      ue-2: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.59'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  ue-3:
    <<: *hardened
    command: [python, -P, -m, nodes, ue-3, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.74:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-ue-3:/run/secrets:ro']
    networks:
      ue-3: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.75'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  ue-4:
    <<: *hardened
    command: [python, -P, -m, nodes, ue-4, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.90:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-ue-4:/run/secrets:ro']
    networks:
      ue-4: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.91'}
    depends_on:
      keys: {condition: service_completed_successfully}
      air: {condition: service_started}
    mem_limit: ${AIRBED_NODE_MEMORY:-256M}
  ue-5:
    <<: *hardened
    command: [python, -P, -m, nodes, ue-5, --keys, /run/secrets, --air, '${AIRBED_SUBNETS:-10.213}.0.106:5750', --wait, '165']
    user: 65534:65534
    volumes: ['key-ue-5:/run/secrets:ro']
    networks:
      ue-5: {ipv4_address: '${AIRBED_SUBNETS:-10.213}.0.107'}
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
  bs-2:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.48/29'}
  bs-3:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.64/29'}
  bs-4:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.80/29'}
  bs-5:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.96/29'}
  bs-6:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.112/29'}
  bs-7:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.128/29'}
  bs-8:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.144/29'}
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
  ue-2:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.56/29'}
  ue-3:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.72/29'}
  ue-4:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.88/29'}
  ue-5:
    internal: true
    driver_opts: {com.docker.network.bridge.inhibit_ipv4: 'true'}
    ipam:
      config:
      - {subnet: '${AIRBED_SUBNETS:-10.213}.0.104/29'}
volumes:
  key-orchestrator: {}
  key-audit: {}
  key-air: {}
  key-bs-0: {}
  key-bs-1: {}
  key-bs-2: {}
  key-bs-3: {}
  key-bs-4: {}
  key-bs-5: {}
  key-bs-6: {}
  key-bs-7: {}
  key-bs-8: {}
  key-ue-0: {}
  key-ue-1: {}
  key-ue-2: {}
  key-ue-3: {}
  key-ue-4: {}
  key-ue-5: {}
  ticket: {}
