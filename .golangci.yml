version: "2"

run:
  timeout: 10m
  relative-path-mode: gomod

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable:
    - gofmt

linters:
  default: standard
  enable:
    - depguard
    - errorlint
    - forbidigo
    - revive
  exclusions:
    generated: strict
    presets:
      - std-error-handling
    rules:
      - path: ^internal/bubble/
        linters: [forbidigo]
  settings:
    forbidigo:
      forbid:
        - pattern: ^synctest\.Test$
          msg: use bubble.Test, or the race detector may crash
    # Imports point down this list only. Each rule forbids the whole module,
    # then allows the layer itself and those below it. Tests may reach upwards.
    depguard:
      rules:
        node:
          list-mode: lax
          files:
            - "${base-path}/internal/node/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/node
            - github.com/fluidfs/fluidfs/fuse
            - github.com/fluidfs/fluidfs/web
            - github.com/fluidfs/fluidfs/internal/control
            - github.com/fluidfs/fluidfs/internal/rpc
            - github.com/fluidfs/fluidfs/api
            - github.com/fluidfs/fluidfs/internal/volume
            - github.com/fluidfs/fluidfs/internal/bypath
            - github.com/fluidfs/fluidfs/internal/sla
            - github.com/fluidfs/fluidfs/internal/gossip
            - github.com/fluidfs/fluidfs/internal/ledger
            - github.com/fluidfs/fluidfs/internal/pool
            - github.com/fluidfs/fluidfs/replication
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/blobstore
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/meter
            - github.com/fluidfs/fluidfs/internal/release
          deny: &upwards
            - pkg: github.com/fluidfs/fluidfs/
              desc: imports point down the layers in .golangci.yml only
        # These use a node from outside, as the commands do.
        tools:
          list-mode: lax
          files:
            - "${base-path}/internal/demo/**"
            - "${base-path}/internal/doctor/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/node
            - github.com/fluidfs/fluidfs/fuse
            - github.com/fluidfs/fluidfs/internal/control
            - github.com/fluidfs/fluidfs/internal/cli
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/internal/disk
          deny: *upwards
        protocols:
          list-mode: lax
          files:
            - "${base-path}/fuse/**"
            - "${base-path}/web/**"
            - "${base-path}/internal/control/**"
            - "${base-path}/internal/rpc/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/fuse
            - github.com/fluidfs/fluidfs/web
            - github.com/fluidfs/fluidfs/internal/control
            - github.com/fluidfs/fluidfs/internal/rpc
            - github.com/fluidfs/fluidfs/api
            - github.com/fluidfs/fluidfs/internal/volume
            - github.com/fluidfs/fluidfs/internal/bypath
            - github.com/fluidfs/fluidfs/internal/sla
            - github.com/fluidfs/fluidfs/internal/gossip
            - github.com/fluidfs/fluidfs/internal/ledger
            - github.com/fluidfs/fluidfs/internal/pool
            - github.com/fluidfs/fluidfs/replication
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/blobstore
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/meter
            - github.com/fluidfs/fluidfs/internal/release
          deny: *upwards
        volume:
          list-mode: lax
          files:
            - "${base-path}/internal/volume/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/volume
            - github.com/fluidfs/fluidfs/internal/bypath
            - github.com/fluidfs/fluidfs/internal/sla
            - github.com/fluidfs/fluidfs/internal/gossip
            - github.com/fluidfs/fluidfs/internal/ledger
            - github.com/fluidfs/fluidfs/internal/pool
            - github.com/fluidfs/fluidfs/replication
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/blobstore
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/uptime
          deny: *upwards
        ledger:
          list-mode: lax
          files:
            - "${base-path}/internal/ledger/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/ledger
            - github.com/fluidfs/fluidfs/internal/pool
            - github.com/fluidfs/fluidfs/replication
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/uptime
          deny: *upwards
        gossip:
          list-mode: lax
          files:
            - "${base-path}/internal/gossip/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/gossip
            - github.com/fluidfs/fluidfs/internal/pool
            - github.com/fluidfs/fluidfs/replication
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/blobstore
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
          deny: *upwards
        pool:
          list-mode: lax
          files:
            - "${base-path}/internal/pool/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/pool
            - github.com/fluidfs/fluidfs/replication
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/blobstore
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
          deny: *upwards
        replication:
          list-mode: lax
          files:
            - "${base-path}/replication/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/replication
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/blobstore
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/meter
          deny: *upwards
        # Consensus orders opaque commands: it knows nothing of files or blobs.
        consensus:
          list-mode: lax
          files:
            - "${base-path}/hc/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/hc
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/uptime
          deny: *upwards
        cpaxos:
          list-mode: lax
          files:
            - "${base-path}/internal/cpaxos/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/cpaxos
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/uptime
          deny: *upwards
        bucket:
          list-mode: lax
          files:
            - "${base-path}/internal/bucket/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/bucket
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/release
            - github.com/fluidfs/fluidfs/internal/uptime
          deny: *upwards
        # The namespace is a pure state machine: it has no network.
        meta:
          list-mode: lax
          files:
            - "${base-path}/meta/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
          deny: *upwards
        blobs:
          list-mode: lax
          files:
            - "${base-path}/blobstore/**"
            - "${base-path}/chunk/**"
            - "${base-path}/internal/erasure/**"
            - "${base-path}/internal/transport/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/blobstore
            - github.com/fluidfs/fluidfs/chunk
            - github.com/fluidfs/fluidfs/internal/erasure
            - github.com/fluidfs/fluidfs/internal/transport
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/release
          deny: *upwards
        base:
          list-mode: lax
          files:
            - "${base-path}/internal/ident/**"
            - "${base-path}/internal/disk/**"
            - "${base-path}/internal/kv/**"
            - "${base-path}/internal/codec/**"
            - "${base-path}/internal/cli/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/ident
            - github.com/fluidfs/fluidfs/internal/disk
            - github.com/fluidfs/fluidfs/internal/kv
            - github.com/fluidfs/fluidfs/internal/codec
            - github.com/fluidfs/fluidfs/internal/wait
            - github.com/fluidfs/fluidfs/internal/release
          deny: *upwards
        bypath:
          list-mode: lax
          files:
            - "${base-path}/internal/bypath/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/internal/bypath
            - github.com/fluidfs/fluidfs/meta
            - github.com/fluidfs/fluidfs/internal/ident
          deny: *upwards
        # What other programs import brings none of the node along.
        client:
          list-mode: lax
          files:
            - "${base-path}/client/**"
            - "!$test"
          allow:
            - github.com/fluidfs/fluidfs/client
            - github.com/fluidfs/fluidfs/api
            - github.com/fluidfs/fluidfs/internal/sla
          deny: *upwards
        leaves:
          list-mode: lax
          files:
            - "${base-path}/api/**"
            - "${base-path}/internal/sla/**"
            - "${base-path}/internal/release/**"
            - "${base-path}/internal/meter/**"
            - "${base-path}/internal/wait/**"
            - "!$test"
          deny: *upwards
