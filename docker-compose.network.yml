# A standing network of three sites with made-up rows, over TLS:
#
#   docker compose -f docker-compose.network.yml run --rm analyst          # starts it, and asks
#   docker compose -f docker-compose.network.yml run --rm analyst status
#   docker compose -f docker-compose.network.yml down                      # --volumes erases it
#
# The hub and the sites go on running between questions. Each site is also a trustee.
x-key: &key
  build: .
  # The key stays on the party's own volume. Only its public line is shared.
  entrypoint: ["sh", "-ec"]
  command:
    - >-
      test -f identity.pem || cordp keygen --id "$$NAME" > line.txt;
      cp line.txt "/trust/$$NAME.line"

x-party: &party
  CORDP_NETWORK: /trust/network.toml
  CORDP_IDENTITY: identity.pem

x-site: &site
  build: .
  entrypoint: ["sh", "-ec"]
  command:
    - |
      test -f patients.csv || python - > patients.csv <<END
      import random
      print("age,died")
      for age in random.choices(range(40, 81), k=2000):
          print(age, int(random.random() < age / 200), sep=",")
      END
      exec cordp node --state state --input patients.csv --max-epsilon 8
  restart: unless-stopped
  depends_on:
    hub: { condition: service_healthy }

services:
  north-key:
    <<: *key
    environment: { NAME: north }
    volumes: ["north:/data", "trust:/trust"]
  east-key:
    <<: *key
    environment: { NAME: east }
    volumes: ["east:/data", "trust:/trust"]
  south-key:
    <<: *key
    environment: { NAME: south }
    volumes: ["south:/data", "trust:/trust"]
  ana-key:
    <<: *key
    environment: { NAME: ana }
    volumes: ["ana:/data", "trust:/trust"]

  files:
    build: .
    entrypoint: ["sh", "-ec"]
    command:
      - |
        test -f /tls/ca.pem || cordp certs --output /tls --host hub --host localhost
        cd /trust
        sites="'$$(cat north.line)', '$$(cat east.line)', '$$(cat south.line)'"
        test -f network.toml || cat > network.toml <<END
        version = 1
        name = "compose"
        hub = "hub:50051"
        max_rows = 5000
        ca = """$$(cat /tls/ca.pem)"""
        sites = [$$sites]
        trustees = [$$sites]
        analysts = ["$$(cat ana.line)"]

        [columns]
        age = { range = [18, 100] }
        died = { categories = [0, 1] }
        END
        test -f study.toml || cat > study.toml <<END
        epsilon = 1.0

        [columns]
        age = {}
        died = {}
        END
        cordp network network.toml
    volumes: ["tls:/tls", "trust:/trust"]
    depends_on:
      north-key: { condition: service_completed_successfully }
      east-key: { condition: service_completed_successfully }
      south-key: { condition: service_completed_successfully }
      ana-key: { condition: service_completed_successfully }

  hub:
    build: .
    command: ["hub", "--state", "state"]
    environment:
      CORDP_NETWORK: /trust/network.toml
      CORDP_LISTEN: 0.0.0.0:50051
      CORDP_TLS_CERT: /tls/server.pem
      CORDP_TLS_KEY: /tls/server.key
    volumes: ["hub:/data", "tls:/tls:ro", "trust:/trust:ro"]
    restart: unless-stopped
    healthcheck:
      test: ["CMD", "cordp", "health", "--server", "localhost:50051", "--ca", "/tls/ca.pem"]
      interval: 5s
      timeout: 10s
      retries: 30
    depends_on:
      files: { condition: service_completed_successfully }

  north:
    <<: *site
    environment: { <<: *party, CORDP_ID: north }
    volumes: ["north:/data", "trust:/trust:ro"]
  east:
    <<: *site
    environment: { <<: *party, CORDP_ID: east }
    volumes: ["east:/data", "trust:/trust:ro"]
  south:
    <<: *site
    environment: { <<: *party, CORDP_ID: south }
    volumes: ["south:/data", "trust:/trust:ro"]

  analyst:
    build: .
    command: ["ask", "/trust/study.toml", "--wait", "120", "--output", "results"]
    environment: { <<: *party, CORDP_ID: ana }
    volumes: ["ana:/data", "trust:/trust:ro"]
    depends_on: [north, east, south]

volumes:
  ana:
  east:
  hub:
  north:
  south:
  tls:
  trust:
