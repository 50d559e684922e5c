FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY mixwell mixwell
COPY app app
COPY migrations migrations
# Packages for warehouses other than PostgreSQL, such as "pymysql snowflake-sqlalchemy".
ARG WAREHOUSE_DRIVERS=""
RUN python -m venv /opt/mixwell \
    && /opt/mixwell/bin/pip install --no-cache-dir --constraint constraints.txt . $WAREHOUSE_DRIVERS

FROM python:3.11-slim
COPY --from=build /opt/mixwell /opt/mixwell
RUN useradd --uid 10001 --create-home mixwell && install -d -o mixwell -m 700 /data
ENV PATH=/opt/mixwell/bin:$PATH MIXWELL_DATA_DIR=/data
USER 10001
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/readyz')"]
ENTRYPOINT ["mixwell"]
CMD ["serve", "--host", "0.0.0.0", "--port", "8000"]
