package node

import (
	"context"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/replication"
)

// everyEpoch returns a part that takes a step now, and after each new epoch.
func (n *ClusterNode) everyEpoch(step func(context.Context) error) func(context.Context) error {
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

// enact tells the other parts of the host's epoch.
func (n *ClusterNode) enact(context.Context) error {
	n.enacting.Lock()
	defer n.enacting.Unlock()
	epoch := n.host.Epoch()
	if last := n.enacted.Load(); last != nil && last.Number == epoch.Number {
		return nil
	}
	var peers []transport.Peer
	for _, node := range epoch.Nodes {
		peers = append(peers, transport.Peer{ID: node.ID, Addr: node.Addr, Edge: node.Edge, Key: node.Key})
	}
	n.mesh.SetMembers(peers, epoch.LastNode)
	n.volume.SetEpoch(epoch.Number, epoch.Removed)
	self, _ := epoch.Node(n.id)
	// One that has been expelled may still have a lease, for the moment until it stops.
	n.volume.SetLeaving(self.Leaving || epoch.Expelled(n.id))
	n.enacted.Store(&epoch)
	n.blobs.MembersChanged()
	return nil
}

// refresh is enact with the cluster's latest epoch.
func (n *ClusterNode) refresh(ctx context.Context) error {
	if err := n.host.Root().Barrier(ctx); err != nil {
		return err
	}
	return n.enact(ctx)
}

// latestEpoch returns an epoch that has every change which had returned anywhere.
func (n *ClusterNode) latestEpoch(ctx context.Context) (hc.Epoch, error) {
	err := n.withQuorum(ctx, n.host.Root().Barrier)
	return n.host.Epoch(), err
}

// machine gives consensus the state machine of a container that it has learnt of.
func (n *ClusterNode) machine(id ident.Container) hc.Machine {
	c, err := n.volume.Attach(id)
	if err != nil {
		return brokenMachine{err: err}
	}
	return c
}

// brokenMachine stops consensus, which advances a machine as it opens its log.
type brokenMachine struct {
	hc.Machine
	err error
}

func (m brokenMachine) Advance(state kv.Snapshot, _ uint64, _ bool) error {
	state.Release()
	return m.err
}

// group says what is known of a container's log: nothing, if it has just been removed.
func (n *ClusterNode) group(id ident.Container) hc.GroupStatus {
	if group := n.host.Group(id); group != nil {
		return group.Status()
	}
	return hc.GroupStatus{}
}

// announce puts the node's address in the epoch, waiting for a quorum if need be.
func (n *ClusterNode) announce(ctx context.Context) error {
	if n.announced(n.host.Epoch()) {
		return nil
	}
	return n.host.SetAddr(ctx, n.config.Addr)
}

func (n *ClusterNode) announced(epoch hc.Epoch) bool {
	self, _ := epoch.Node(n.id)
	return self.Addr == n.config.Addr
}

// declareMode puts a core node's mode in the epoch, so that whoever removes the node
// knows of it without having heard it. Work may outlast the mode that accepted it.
func (n *ClusterNode) declareMode(ctx context.Context) error {
	if self, _ := n.host.Epoch().Node(n.id); self.Eventual == n.config.eventual() {
		return nil
	}
	for !n.config.eventual() && n.volume.Backlog().Ops > 0 {
		if err := wait.For(ctx, reportInterval); err != nil {
			return err
		}
	}
	return n.host.SetEventual(ctx, n.config.eventual())
}

// declared reports whether an epoch shows that this node can work offline, if it can.
func (n *ClusterNode) declared(epoch hc.Epoch) bool {
	self, _ := epoch.Node(n.id)
	return !n.config.eventual() || self.Edge || self.Eventual
}

// expelled reports whether a node has left the cluster for good.
func (n *ClusterNode) expelled(id ident.Node) bool {
	epoch := n.enacted.Load()
	return epoch != nil && epoch.Expelled(id)
}

// nodes tells replication where blobs may be.
func (n *ClusterNode) nodes() (all replication.Nodes) {
	epoch := n.enacted.Load()
	if epoch == nil {
		return all // the volume is recovering its outboxes
	}
	for _, node := range epoch.Nodes {
		if node.Edge {
			all.Edges = append(all.Edges, node.ID)
		} else {
			all.Core = append(all.Core, node.ID)
		}
		if node.Leaving {
			all.Leaving = append(all.Leaving, node.ID)
		}
	}
	return all
}

// members tells replication who is to hold a container's blobs: the nodes of the
// sites that keep them or, without such a policy, those who vote now and those whom
// the epoch has chosen to.
func (n *ClusterNode) members(id ident.Container) replication.Members {
	epoch := n.enacted.Load()
	if epoch == nil {
		return replication.Members{} // the volume is recovering its outboxes
	}
	container, _ := epoch.Container(id)
	subquorum, _ := epoch.Subquorum(container.Subquorum)
	voters := n.group(id).Voters
	holders, layout := slices.Concat(voters, subquorum.Voters), layoutOf(epoch, container)
	if !layout.IsZero() {
		holders = slices.Concat(layout.Sites...)
	}
	slices.Sort(holders)
	return replication.Members{Voters: voters, Holders: slices.Compact(holders), Layout: layout}
}
