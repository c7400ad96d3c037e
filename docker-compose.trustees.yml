# Three private rounds over TLS, with three trustees of which one is lost:
#
#   docker compose -f docker-compose.trustees.yml up
#
# For each round, a client turns up when it likes, uploads and leaves. The server has room for ten
# times as many as come, and their absence adds no noise. Set CLIENTS for another number than 10.
#
# The trustee gamma is killed for good after round 1. Round 2 lacks its answer, and has no result.
# Round 3 uses the other two trustees, with a third more squared error and the same guarantee.
x-key: &key
  build: .
  # The key stays on the trustee's own volume. Only its public line is shared.
  entrypoint: ["sh", "-ec"]
  command:
    - >-
      test -f identity.pem || cordp keygen --id "$$NAME" > line.txt;
      cp line.txt "/trust/$$NAME.line"

x-dialling: &dialling
  CORDP_SERVER: server:50051
  CORDP_CA: /trust/ca.pem
  CORDP_TRUSTEES: /trust/trustees.txt

x-trustee: &trustee
  build: .
  command: ["trustee", "--identity", "identity.pem", "--state", "state"]
  depends_on:
    server:
      condition: service_healthy

services:
  alpha-key:
    <<: *key
    environment: { NAME: alpha }
    volumes: ["alpha:/data", "trust:/trust"]
  beta-key:
    <<: *key
    environment: { NAME: beta }
    volumes: ["beta:/data", "trust:/trust"]
  gamma-key:
    <<: *key
    environment: { NAME: gamma }
    volumes: ["gamma:/data", "trust:/trust"]

  certs:
    build: .
    entrypoint: ["sh", "-ec"]
    command:
      - >-
        test -f /tls/ca.pem || cordp certs --output /tls --host server --host localhost;
        cp /tls/ca.pem /trust/ca.pem;
        cat /trust/*.line > /trust/trustees.txt
    volumes: ["tls:/tls", "trust:/trust"]
    depends_on:
      alpha-key: { condition: service_completed_successfully }
      beta-key: { condition: service_completed_successfully }
      gamma-key: { condition: service_completed_successfully }

  server:
    build: .
    command: ["serve"]
    environment:
      CORDP_LISTEN: 0.0.0.0:50051
      CORDP_TLS_CERT: /tls/server.pem
      CORDP_TLS_KEY: /tls/server.key
      CORDP_TRUSTEES: /trust/trustees.txt
      CORDP_CLIENTS: "${CLIENTS:-10}0"
      CORDP_MIN_RESPONDERS: ${CLIENTS:-10}
      CORDP_DIM: "4"
      CORDP_EPSILON: "8"
      CORDP_ESTIMATOR: unbiased
      CORDP_ROUNDS: "3"
      CORDP_DEADLINE: "5"
      CORDP_TRUSTEE_DEADLINE: "30"
    volumes: ["tls:/tls:ro", "trust:/trust:ro"]
    healthcheck:
      test: ["CMD", "cordp", "health", "--server", "localhost:50051", "--ca", "/tls/ca.pem"]
      interval: 2s
      timeout: 10s
      retries: 30
    depends_on:
      certs: { condition: service_completed_successfully }

  alpha:
    <<: *trustee
    environment: { <<: *dialling, CORDP_ID: alpha }
    volumes: ["alpha:/data", "trust:/trust:ro"]
  beta:
    <<: *trustee
    environment: { <<: *dialling, CORDP_ID: beta }
    volumes: ["beta:/data", "trust:/trust:ro"]
  gamma:
    <<: *trustee
    entrypoint: ["sh", "-ec"]
    command:
      - >-
        : > trustee.log;
        cordp trustee --identity identity.pem --state state 2>> trustee.log &
        while kill -0 $$! && ! grep -q 'answered for' trustee.log; do sleep 0.2; done;
        cat trustee.log;
        kill -9 $$!;
        echo 'gamma is gone for good'
    environment: { <<: *dialling, CORDP_ID: gamma }
    volumes: ["gamma:/data", "trust:/trust:ro"]

  client:
    build: .
    entrypoint: ["sh", "-ec"]
    command:
      - >-
        echo 0.5,-0.5,0.5,-0.25 > vector.csv;
        : > stored.json;
        until grep -q '"round": 3' stored.json; do
        sleep "$$(shuf -i 2-10 -n 1)";
        cordp client --id "$$(cat /etc/hostname)" --input vector.csv --state ledger --no-wait
        --json > stored.json;
        cat stored.json;
        done
    environment: *dialling
    volumes: ["trust:/trust:ro"]
    deploy:
      replicas: ${CLIENTS:-10}
    depends_on:
      server: { condition: service_healthy }

volumes:
  alpha:
  beta:
  gamma:
  tls:
  trust:
