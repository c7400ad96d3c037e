FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY common common
COPY client client
COPY server server
COPY cordp cordp
RUN python -m venv /opt/cordp && /opt/cordp/bin/pip install --no-cache-dir ".[metrics]"

FROM python:3.12-slim
COPY --from=build /opt/cordp /opt/cordp
ENV PATH=/opt/cordp/bin:$PATH PYTHONUNBUFFERED=1
# A new named volume takes the owner of the directory that it is mounted on.
RUN useradd --uid 10001 --create-home cordp && install -d -o cordp -g cordp /data /tls /trust
USER 10001
WORKDIR /data
EXPOSE 50051
ENTRYPOINT ["cordp"]
CMD ["--help"]
