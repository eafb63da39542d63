package node

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/gossip"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/node/internal/collectpb"
	"github.com/fluidfs/fluidfs/internal/pool"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// ClusterNode is a running member of a cluster.
type ClusterNode struct {
	*Node
	credentials *transport.Credentials
	logDB       *kv.DB
	mesh        *transport.Mesh
	host        *hc.Host
	gossip      *gossip.Service

	// enacted is the last epoch that all the parts were told of. Unlike the host's
	// it costs no copy, and must not be changed.
	enacted    atomic.Pointer[hc.Epoch]
	enacting   sync.Mutex
	report     atomic.Pointer[[]byte]
	drained    atomic.Uint64 // see report.Drained
	collecting collecting
	census     atomic.Pointer[census]
	upToDateAt atomic.Pointer[time.Time]
}

func newClusterNode(config Config) *ClusterNode {
	n := new(ClusterNode)
	n.Node = newNode(config, n)
	return n
}

// Open starts the node whose data is on the disk. On an empty disk it founds
// or joins a cluster, and carries on with that if a crash cut it short. A
// member needs no other node to start. The context bounds only the start.
func Open(ctx context.Context, config Config) (*ClusterNode, error) {
	config.Addr = cmp.Or(config.Addr, config.Listener.Addr().String())
	n := newClusterNode(config)
	n.onClose(func() error {
		_ = config.Listener.Close() // the mesh has done so, if it ever ran
		return nil
	})
	if err := n.build(ctx); err != nil {
		return nil, n.abandon(err)
	}
	n.start("the network", n.mesh.Run)
	n.start("consensus", n.host.Run)
	n.startFiles()
	n.start("anti-entropy", n.runGossip)
	n.start("following the epoch", n.everyEpoch(n.enact))
	n.start("announcing the address", n.everyEpoch(n.announce))
	n.start("noting the peers", n.everyEpoch(n.notePeers))
	n.start("reporting", n.keepReporting)
	n.start("collection", n.keepCollecting)
	n.start("draining", n.drainWhenLeaving)
	if !n.credentials.Edge() {
		n.start("the janitor", n.keepTidy)
		n.start("declaring the mode", n.everyEpoch(n.declareMode))
	}
	if len(config.Only) > 0 {
		n.start("choosing containers", n.keepChoosing)
	}
	return n, nil
}

// build makes the parts. Joining comes after the storage, so that a bad disk
// does not cost a token.
func (n *ClusterNode) build(ctx context.Context) (err error) {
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

// openStorage adds the consensus logs to that of every node.
func (n *ClusterNode) openStorage() (err error) {
	if n.logDB, err = n.openDB(logDir, kv.Options{CacheBytes: 2 << 20, WriteBufferBytes: 4 << 20}); err != nil {
		return err
	}
	return n.Node.openStorage()
}

// connect makes the parts that need to know who this node is.
func (n *ClusterNode) connect() (err error) {
	c := n.config
	n.mesh = transport.New(transport.Config{
		Credentials: n.credentials, Listener: c.Listener, Addr: c.Addr, Dial: c.Dial,
		Admit: n.admit, Refresh: n.refresh, Report: n.lastReport, Renewed: n.storeCertificates, Log: c.Log,
	})
	err = n.assemble(replication.Config{Mesh: n.mesh, Nodes: n.nodes, Members: n.members}, pool.Options{Removed: n.expelled}, volume.Config{})
	if err != nil {
		return err
	}
	n.host, err = hc.Open(hc.Config{
		Self: n.id, Log: n.logDB, State: n.stateDB, Network: hc.NewNetwork(n.mesh), Welcome: n.who.Welcome,
		Machine: n.machine, Management: hc.Management{DeadAfter: c.DeadAfter, Accesses: n.accesses}, Logger: c.Log,
		Readable: meta.Readable, Follows: n.wants, Uptime: c.uptime, LogBytes: c.logBytes,
	})
	if err != nil {
		return err
	}
	collectpb.RegisterCollectorServer(n.mesh, guardedCollector{collector{n: n}})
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
