package node

import (
	"context"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// build makes the parts. Joining comes after the storage, so that a bad disk
// does not cost a token.
func (n *Node) build(ctx context.Context) (err error) {
	if n.who, err = claimIdentity(n.config); err != nil {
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
	if err := n.enrol(ctx); err != nil {
		return err
	}
	n.config.fillInConsistency(n.credentials.Edge())
	return n.connect()
}

// connect makes the parts that need to know who this node is.
func (n *Node) connect() (err error) {
	c := n.config
	n.forest = meta.NewForest()
	n.forest.SetFollows(n.follows)
	n.onClose(func() error {
		n.forest.Close()
		return nil
	})
	n.mesh = transport.New(transport.Config{
		Credentials: n.credentials, Listener: c.Listener, Addr: c.Addr, Dial: c.Dial,
		Admit: n.admit, Refresh: n.refresh, Report: n.lastReport, Renewed: n.storeCertificates, Log: c.Log,
	})
	var view func(ident.Container, func(meta.Tree) error) error
	if c.eventual() {
		view = func(id ident.Container, read func(meta.Tree) error) error { return n.volume.ReadView(id, read) }
	}
	n.blobs, err = replication.New(replication.Config{
		Self: n.id, Store: n.store, Mesh: n.mesh, Forest: n.forest, Disk: disk.Sub(c.Disk, replicationDir), Reserve: disk.Sub(n.reserve, replicationDir),
		Nodes: n.nodes, Members: n.members, CacheBytes: c.CacheBytes, Timeout: c.Timeout, Log: c.Log,
		UploadBytesPerSecond: c.UploadBytesPerSecond, DownloadBytesPerSecond: c.DownloadBytesPerSecond,
		Eventual: c.eventual(), View: view, Follows: n.follows, Meter: n.meter,
	})
	if err != nil {
		return err
	}
	n.pools, err = pool.NewSet(pool.Options{
		Self: n.id, Name: c.Name, DB: n.stateDB, Log: c.Log,
		Room: func() error { return disk.Room(c.Disk, 0) }, Removed: n.expelled,
	})
	if err != nil {
		return err
	}
	n.volume, err = volume.New(volume.Config{
		Self: n.id, Name: c.Name, Disk: disk.Sub(c.Disk, outboxDir), Forest: n.forest,
		Blobs: n.attachBlobs, Detach: n.detachBlobs, Pools: n.pools, Eventual: c.eventual(), SLA: c.SLA,
		Follows: n.follows, FollowsSome: len(c.Only) > 0,
		Timeout: c.Timeout, SyncClose: c.SyncClose, Log: c.Log, Now: c.now, Uptime: c.uptime,
	})
	if err != nil {
		return err
	}
	n.onClose(n.volume.Close)
	n.chosen.add(n.volume.Waiting()) // work that was accepted must commit, chosen or not
	n.host, err = hc.Open(hc.Config{
		Self: n.id, Log: n.logDB, State: n.stateDB, Network: hc.NewNetwork(n.mesh), Welcome: n.who.Welcome,
		Machine: n.machine, Management: hc.Management{DeadAfter: c.DeadAfter, Accesses: n.accesses}, Logger: c.Log,
		Follows: n.wants, Uptime: c.uptime, LogBytes: c.logBytes,
	})
	if err != nil {
		return err
	}
	collectpb.RegisterCollectorServer(n.mesh, collector{n: n})
	if err := n.forgetWelcome(); err != nil {
		return err
	}
	if n.gossip, err = n.newGossip(); err != nil {
		return err
	}
	if err := n.enact(context.Background()); err != nil { // before the mesh answers a node that was removed
		return err
	}
	return n.regainMarks()
}
