FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN CGO_ENABLED=0 go build -trimpath -ldflags='-s -w' -o /out/packd ./cmd/packd && mkdir /out/data /out/tmp

# No shell, and so no hooks. For those, copy /packd into an image that has what they need.
FROM scratch
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/packd /packd
COPY --from=build --chown=65532:65532 /out/data /data
COPY --from=build --chown=65532:65532 /out/tmp /tmp
USER 65532:65532
ENV PACKD_DATA=/data
VOLUME /data
EXPOSE 8418 2222
ENTRYPOINT ["/packd"]
CMD ["serve", "--http", ":8418", "--ssh", ":2222"]
