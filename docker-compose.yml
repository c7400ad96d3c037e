# Two private rounds over TLS, with made-up vectors: `docker compose up`, or
# `CLIENTS=20 docker compose up` for any number from 4. In the second round one client leaves
# before the roll call, which costs next to nothing, and one vanishes after it.
services:
  certs:
    build: .
    # Clients mount only /trust, so they never see the server's key.
    entrypoint: ["sh", "-ec"]
    command:
      - >-
        test -f /tls/ca.pem || cordp certs --output /tls --host server --host localhost;
        cp /tls/ca.pem /trust/ca.pem
    volumes:
      - tls:/tls
      - trust:/trust

  server:
    build: .
    command: ["serve"]
    environment:
      CORDP_LISTEN: 0.0.0.0:50051
      CORDP_TLS_CERT: /tls/server.pem
      CORDP_TLS_KEY: /tls/server.key
      CORDP_CLIENTS: ${CLIENTS:-10}
      CORDP_EXPECTED_DROPOUT_RATE: "0.05"
      CORDP_MIN_RESPONDERS: "3"
      CORDP_MAX_COLLUDERS: "1"
      CORDP_ROUNDS: "2"
      CORDP_DIM: "4"
      CORDP_EPSILON: "8"
      CORDP_DEADLINE: "60"
      CORDP_JOIN_DEADLINE: "180"
    volumes:
      - tls:/tls:ro
    healthcheck:
      test: ["CMD", "cordp", "health", "--server", "localhost:50051", "--ca", "/tls/ca.pem"]
      interval: 2s
      timeout: 10s
      retries: 30
    depends_on:
      certs:
        condition: service_completed_successfully

  client:
    build: .
    command: ["demo-client"]
    environment:
      CORDP_SERVER: server:50051
      CORDP_CA: /trust/ca.pem
    volumes:
      - trust:/trust:ro
    deploy:
      replicas: ${CLIENTS:-10}
    depends_on:
      server:
        condition: service_healthy

volumes:
  tls:
  trust:
