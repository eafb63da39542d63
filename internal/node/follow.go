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

// findPeers tells the mesh where the cluster's nodes are.
func (n *Node) findPeers(context.Context) error {
	var peers []transport.Peer
	for _, node := range n.host.Epoch().Nodes {
		peers = append(peers, transport.Peer{ID: node.ID, Addr: node.Addr, Edge: node.Edge})
	}
	n.mesh.SetPeers(peers)
	return nil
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

// members tells replication who is to hold blobs: those who vote now, and those
// whom the epoch has chosen to.
func (n *Node) members() replication.Members {
	if n.host == nil {
		return replication.Members{} // the volume is recovering its outbox
	}
	epoch, voters := n.host.Epoch(), n.files().Status().Voters
	var chosen []ident.Node
	for _, subquorum := range epoch.Subquorums {
		if subquorum.ID == 1 {
			chosen = subquorum.Voters
		}
	}
	m := replication.Members{Voters: voters, Holders: slices.Clone(voters)}
	for _, node := range epoch.Nodes {
		switch {
		case slices.Contains(voters, node.ID):
		case slices.Contains(chosen, node.ID):
			m.Holders = append(m.Holders, node.ID)
		default:
			m.Others = append(m.Others, node.ID)
		}
	}
	return m
}
