package node

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/cpaxos"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/ledger"
	"github.com/fluidfs/fluidfs/internal/node/internal/members"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/replication"
	"github.com/fluidfs/fluidfs/replication/packs"
)

// BucketNode is a running node of a directory in buckets. It has one container, and
// meets the other nodes only in the log.
type BucketNode struct {
	*Node
	set    *bucket.Set
	log    *cpaxos.Log
	ledger *ledger.Ledger
	roll   atomic.Pointer[members.Roll] // must not be changed

	collecting collectingAlone
}

// OpenOnBuckets starts the node whose data is on the disk, which must be encrypted: it
// gets the directory's key. On an empty disk the node joins the directory, and carries on
// with that if a crash cut it short. A member needs no bucket in reach to start. The
// context bounds only the start. The caller closes the set, after the node.
func OpenOnBuckets(ctx context.Context, config Config, set *bucket.Set) (*BucketNode, error) {
	n := &BucketNode{set: set}
	n.Node = newNode(config, n)
	n.config.fillInConsistency(true)
	if err := n.build(ctx); err != nil {
		return nil, n.abandon(err)
	}
	n.start("the log", n.follow)
	n.startFiles()
	n.start("collection", n.keepCollecting)
	n.glanceAt(ctx, ident.Top) // work on an old tree would fork for no reason
	return n, nil
}

// Close gives the time that committing leaves to a snapshot of the log.
func (n *BucketNode) Close(ctx context.Context) error {
	n.onClose(func() error {
		_ = n.ledger.Finish(ctx) // or else the next node to start begins it again
		return nil
	})
	return n.Node.Close(ctx)
}

func (n *BucketNode) build(ctx context.Context) (err error) {
	if err := n.claimIdentity(); err != nil {
		return err
	}
	if n.reserve, err = disk.NewReserve(n.config.Disk, n.config.Log); err != nil {
		return err
	}
	// Opening a database may wait for space, but not for longer than ctx.
	defer context.AfterFunc(ctx, func() { _ = n.reserve.Close() })()
	if err := n.openStorage(); err != nil {
		return err
	}
	if n.log, err = cpaxos.Of(n.set); err != nil {
		return err
	}
	n.onClose(func() error {
		n.log.Close()
		return nil
	})
	if err := n.enrol(ctx); err != nil {
		return err
	}
	return n.connect()
}

// connect makes the parts that need to know who this node is.
func (n *BucketNode) connect() error {
	catalogue := new(catalogueLog)
	err := n.assemble(
		replication.Config{Buckets: &replication.Buckets{Set: n.set, Log: catalogue}},
		pool.Options{Linger: pool.BucketLinger},
		volume.Config{Leaderless: true})
	if err != nil {
		return err
	}
	top, err := n.volume.Attach(ident.Top)
	if err != nil {
		return err
	}
	if n.ledger, err = n.openLedger(top); err != nil {
		return err
	}
	catalogue.Part = n.ledger.Part(ledger.Packs)
	catalogue.opened.Store(true)
	return n.regainMarks()
}

func (n *BucketNode) openLedger(top ledger.Machine) (*ledger.Ledger, error) {
	return ledger.Open(ledger.Config{
		Log: n.log, State: n.stateDB, Writer: uint64(n.id), Uptime: n.config.uptime, Logger: n.config.Log,
		Machines: map[ledger.Tag]ledger.Machine{
			ledger.Container: top,
			ledger.Members:   rollKeeper{members.Apply, n},
			ledger.Packs:     ledger.Rules(packs.Apply),
		},
	})
}

// follow runs the ledger. A node that turns out to be a twin goes on without it, since
// its mount is the only way to the work that it has accepted.
func (n *BucketNode) follow(ctx context.Context) error {
	err := n.ledger.Run(ctx)
	if errors.Is(err, ledger.ErrTwin) {
		n.config.Log.Error("nothing more will commit", "cause", ledger.ErrTwin)
		n.stranded.Store(true)
		return nil
	}
	return err
}

// rollKeeper is the members' machine. It stops the ledger of a node that has been removed,
// before that can append what it built on versions which are no longer kept for it.
type rollKeeper struct {
	ledger.Rules
	n *BucketNode
}

func (k rollKeeper) Advance(state kv.Snapshot, _ uint64, _ bool) error {
	defer state.Release()
	roll, err := members.Read(state)
	if err != nil {
		return err
	}
	if k.n.roll.Store(&roll); roll.Removed(k.n.id) {
		return ErrRemoved
	}
	return nil
}

// catalogueLog is the packs' part of the ledger. That is opened after them, since it needs
// the volume, which may look for blobs as it recovers its outbox.
type catalogueLog struct {
	*ledger.Part
	opened atomic.Bool
}

func (c *catalogueLog) Read(visit func(kv.Reader) error) error {
	if !c.opened.Load() {
		return errors.New("the node is still starting")
	}
	return c.Part.Read(visit)
}
