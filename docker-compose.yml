# ISOCAL_API_KEYS=$(openssl rand -hex 24) docker compose up --build
services:
  isocal:
    build:
      context: .
      dockerfile: docker/Dockerfile
    environment:
      ISOCAL_REDIS_URL: redis://redis:6379
      ISOCAL_API_KEYS: ${ISOCAL_API_KEYS:?set ISOCAL_API_KEYS to a long random key}
    ports:
      - 127.0.0.1:8000:8000
    depends_on:
      redis:
        condition: service_healthy
    read_only: true
    tmpfs: /tmp
    restart: unless-stopped
    stop_grace_period: 70s

  redis:
    image: redis:7
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
    volumes:
      - redis-data:/data
    healthcheck:
      test: redis-cli ping | grep -q PONG
      interval: 2s
      retries: 60
    restart: unless-stopped

volumes:
  redis-data:
