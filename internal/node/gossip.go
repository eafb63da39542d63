package node

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/fluidfs/fluidfs/internal/gossip"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/node/internal/graphpb"
)

// censusInterval is how long it may take to notice that a node has changed its mode.
const censusInterval = time.Second

// census is the cluster's nodes as anti-entropy sees them.
type census struct {
	epoch   uint64
	taken   time.Time
	members []gossip.Member
}

func (n *ClusterNode) newGossip() (*gossip.Service, error) {
	graphpb.RegisterGraphServer(n.mesh, graphServer{n: n})
	return gossip.New(gossip.Config{
		Self: n.id, Network: gossip.NewNetwork(n.mesh), Members: n.gossipers, Logs: n.host, Pools: n.pools, Blobs: n.attachedBlobs,
		Settings: n.config.Gossip, Seed: rand.Uint64(), Log: n.config.Log,
	})
}

func (n *ClusterNode) runGossip(ctx context.Context) error {
	n.gossip.Run(ctx)
	return nil
}

// gossipers is asked in every round, which is too often to read everybody's report.
func (n *ClusterNode) gossipers() []gossip.Member {
	epoch := n.enacted.Load()
	if c := n.census.Load(); c != nil && c.epoch == epoch.Number && time.Since(c.taken) < censusInterval {
		return c.members
	}
	c := &census{epoch: epoch.Number, taken: time.Now()}
	for _, node := range epoch.Nodes {
		c.members = append(c.members, gossip.Member{ID: node.ID, Site: node.Site, Core: !node.Edge, Eventual: n.heard(node.ID).isEventual(node)})
	}
	n.census.Store(c)
	return c.members
}

func (n *ClusterNode) attachedBlobs(id ident.Container) gossip.Blobs {
	found, _ := n.attached.Load(id)
	blobs, _ := found.(gossip.Blobs)
	return blobs
}
