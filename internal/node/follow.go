package node

import (
	"context"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/replication"
)

// everyEpoch returns a part that takes a step now, and after each new epoch.
func (n *Node) everyEpoch(step func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error {
		for {
			changed := n.host.EpochChanged()
			if err := step(ctx); err != nil {
				return err
			}
			select {
			case <-changed:
			case <-ctx.Done():
				return nil
			}
		}
	}
}

// findPeers tells the mesh and replication who is in the cluster.
func (n *Node) findPeers(context.Context) error {
	epoch := n.host.Epoch()
	var peers []transport.Peer
	for _, node := range epoch.Nodes {
		peers = append(peers, transport.Peer{ID: node.ID, Addr: node.Addr, Edge: node.Edge, Key: node.Key})
	}
	n.mesh.SetMembers(peers, epoch.LastNode)
	n.blobs.MembersChanged()
	return nil
}

// refreshPeers is findPeers with the latest epoch.
func (n *Node) refreshPeers(ctx context.Context) error {
	if err := n.host.Root().Barrier(ctx); err != nil {
		return err
	}
	return n.findPeers(ctx)
}

// announce puts the node's address in the epoch, waiting for a quorum if need be.
func (n *Node) announce(ctx context.Context) error {
	if n.announced(n.host.Epoch()) {
		return nil
	}
	return n.host.SetAddr(ctx, n.config.Addr)
}

func (n *Node) announced(epoch hc.Epoch) bool {
	self, _ := epoch.Node(n.id)
	return self.Addr == n.config.Addr
}

// nodes tells replication where blobs may be.
func (n *Node) nodes() (all replication.Nodes) {
	if n.host == nil {
		return all // the volume is recovering its outbox
	}
	for _, node := range n.host.Epoch().Nodes {
		if node.Edge {
			all.Edges = append(all.Edges, node.ID)
		} else {
			all.Core = append(all.Core, node.ID)
		}
	}
	return all
}

// members tells replication who is to hold a container's blobs: those who vote
// now, and those whom the epoch has chosen to.
func (n *Node) members(id ident.Container) replication.Members {
	if n.host == nil {
		return replication.Members{} // the volume is recovering its outbox
	}
	epoch, group := n.host.Epoch(), n.host.Group(id)
	if group == nil {
		return replication.Members{}
	}
	voters := group.Status().Voters
	container, _ := epoch.Container(id)
	m := replication.Members{Voters: voters, Holders: slices.Clone(voters)}
	for _, subquorum := range epoch.Subquorums {
		if subquorum.ID == container.Subquorum {
			m.Holders = append(m.Holders, subquorum.Voters...)
		}
	}
	slices.Sort(m.Holders)
	m.Holders = slices.Compact(m.Holders)
	return m
}
