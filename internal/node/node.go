// Package node builds the parts of a node, starts them and stops them.
//
// A Node is what every node has: storage, a volume, and the commands on those. A
// ClusterNode adds peers and consensus to it, and a BucketNode a log and packs in
// buckets. Both run on any disk and network. A Daemon puts one on a real data
// directory, with a control socket and a mount.
package node

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/meter"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// Config says where a node runs.
type Config struct {
	Settings
	// Disk is the data directory, which nobody else may be using.
	Disk disk.FS

	// These are for a node of a cluster.

	// Listener is closed with the node, or by an Open that fails.
	Listener net.Listener
	// Addr is where other nodes dial this one. It defaults to the listener's.
	Addr string
	// APIAddr is where clients reach ServeAPI, if that is to be called.
	APIAddr string
	// Dial connects to a member of the cluster. Nil means TCP.
	Dial func(ctx context.Context, addr string) (net.Conn, error)
	// Join makes a new node join a cluster rather than found one.
	Join *transport.Token

	binding binding // what a Daemon wants remembered of Listener

	// These are seams for simulations. Zero means the real thing.
	now              func() time.Time
	uptime           func() time.Duration
	logBytes         int64
	writeBufferBytes int // of each database
}

// Node is the part of a running node that does not depend on what it belongs to.
type Node struct {
	config      Config
	home        home
	who         identity
	id          ident.Node
	identifying sync.Mutex // guards who, once the node runs

	reserve          *disk.Reserve
	indexDB, stateDB *kv.DB
	store            *blobstore.Store
	forest           *meta.Forest
	blobs            *replication.Service
	pools            *pool.Set
	volume           *volume.Volume
	meter            *meter.Meter

	chosen   chosen
	attached sync.Map // ident.Container → *replication.Container

	// undo has a step for each part that was built or started, in that order.
	undo []func() error
	// health ends, with the cause, when a part fails.
	health context.Context
	fail   context.CancelCauseFunc
	// stranded says that the node works on, but that no start of it will commit anything.
	stranded atomic.Bool
}

func newNode(config Config, h home) *Node {
	config.fillIn()
	n := &Node{config: config, home: h, meter: meter.New()}
	n.health, n.fail = context.WithCancelCause(context.Background())
	return n
}

// abandon ends a start that has failed.
func (n *Node) abandon(cause error) error {
	if isRemoval(cause) {
		cause = n.recordRemoval()
	}
	return errors.Join(cause, n.tearDown())
}

func (n *Node) onClose(step func() error) { n.undo = append(n.undo, step) }

// start runs a part until its turn comes to be stopped.
func (n *Node) start(name string, run func(context.Context) error) { n.onClose(n.run(name, run)) }

// run runs a part until the function that it returns is called. An error before
// that fails the node.
func (n *Node) run(name string, run func(context.Context) error) func() error {
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error, 1)
	go func() {
		err := run(ctx)
		switch {
		case isRemoval(err):
			n.fail(ErrRemoved)
			err = nil // Close says so, once
		case ctx.Err() != nil && errors.Is(err, context.Canceled):
			err = nil
		case err != nil:
			err = fmt.Errorf("%s failed: %w", name, err)
			n.fail(err)
		}
		stopped <- err
	}()
	return func() error {
		stop()
		return <-stopped
	}
}

// Volume returns the node's files.
func (n *Node) Volume() *volume.Volume { return n.volume }

// Failed is closed when a part of the node has failed for good, as after an
// error of the disk, or when it has been removed. Close then returns the cause.
func (n *Node) Failed() <-chan struct{} { return n.health.Done() }

// Close commits what it can until ctx ends, then stops the node. What is left
// stays on disk for the next start, so running out of time is no error.
func (n *Node) Close(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.health, cancel)()
	// A sync that is waiting for space would not notice ctx.
	defer context.AfterFunc(ctx, func() { _ = n.reserve.Close() })()
	had := n.volume.Backlog()
	stopErr := n.volume.Stop(ctx)
	left := n.volume.Backlog()
	if had.Ops+had.DirtyFiles == 0 {
		left, stopErr = had, nil // Stop only gave up leases, which otherwise run out
	}
	work := []any{"ops", left.Ops, "bytes", left.Bytes, "dirty_files", left.DirtyFiles}
	if errors.Is(context.Cause(n.health), ErrRemoved) {
		if left.Ops+left.DirtyFiles > 0 {
			n.config.Log.Error("this node was removed with uncommitted work, which is lost", work...)
		}
		return errors.Join(n.recordRemoval(), n.tearDown())
	}
	switch {
	case n.stranded.Load() && left.Ops+left.DirtyFiles > 0:
		n.config.Log.Error("stopping with work that can never commit; mount this node again, and copy it out", work...)
	case stopErr != nil:
		n.config.Log.Warn("stopping with uncommitted work; start this node again to commit it", append(work, "cause", stopErr)...)
	case left.Ops > 0:
		n.config.Log.Info("stopping with uncommitted work, which waits on disk for the next start", work...)
	}
	return n.tearDown()
}

// tearDown stops and closes the parts, each before those that it uses.
func (n *Node) tearDown() error {
	var errs []error
	if n.reserve != nil {
		errs = append(errs, n.reserve.Close()) // or a part could wait for space for ever
	}
	for _, step := range slices.Backward(n.undo) {
		errs = append(errs, step())
	}
	n.undo = nil
	return errors.Join(errs...)
}
