package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
)

const connectTimeout = 10 * time.Second

// connection says how far behind the node is, and the most that it can reach.
func (n *ClusterNode) connection(epoch hc.Epoch) (control.Lag, control.Connection) {
	switch lag, connected := n.lag(); {
	case connected:
		return lag, control.ToCore
	case slices.ContainsFunc(epoch.Nodes, func(node hc.Node) bool { return node.ID != n.id && n.isUp(node.ID) }):
		return lag, control.ToPeers
	default:
		return lag, control.ToNobody
	}
}

// lag says how far behind the node is, and whether any container has a leader in
// reach. It remembers when there was last nothing to catch up on.
func (n *ClusterNode) lag() (lag control.Lag, connected bool) {
	everywhere := true
	for _, p := range n.host.Progress() {
		if p.Known.Compare(p.Applied) > 0 {
			lag.Entries += max(p.Known.Index, p.Applied.Index+1) - p.Applied.Index // a failover can set the index back
		}
		if p.Group != hc.RootGroup {
			connected, everywhere = connected || p.Connected, everywhere && p.Connected
		}
	}
	if everywhere && lag.Entries == 0 {
		n.upToDateAt.Store(new(time.Now().UTC()))
	}
	if at := n.upToDateAt.Load(); at != nil {
		lag.UpToDateAt = *at
	}
	return lag, connected
}

// Connect finds the member of the cluster that listens at an address.
func (n *ClusterNode) Connect(ctx context.Context, addr string) (control.Member, error) {
	if checkAdvertised(addr) != nil {
		return control.Member{}, fmt.Errorf("%q is not HOST:PORT: write it like 192.0.2.7:%s", addr, DefaultPort)
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	peer, err := n.mesh.Connect(ctx, addr)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("no answer within %v", connectTimeout)
	}
	if err != nil {
		return control.Member{}, fmt.Errorf("cannot connect to %s (%w): check the port with fluidctl status there, or run this command there instead", addr, err)
	}
	epoch := n.host.Epoch()
	node, known := epoch.Node(peer.ID)
	if !known { // it joined while this one was away
		node = hc.Node{ID: peer.ID, Name: fmt.Sprint("#", peer.ID), Edge: peer.Edge}
	}
	node.Addr = addr
	return n.describeNode(node, epoch.Number), nil
}
