package node

import (
	"context"
	"errors"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/transport"
	"github.com/fluidfs/fluidfs/internal/wait"
)

// ErrRemoved ends a node that has been removed, and refuses its next start.
var ErrRemoved = errors.New("this node has been removed: to use this machine again, start it with an empty data directory and, in a cluster, a new token")

// isRemoval reports whether a part has ended because the node was removed.
// Any of several may learn that first.
func isRemoval(err error) bool {
	return errors.Is(err, ErrRemoved) || errors.Is(err, hc.ErrNodeRemoved) || errors.Is(err, transport.ErrRemoved)
}

// recordRemoval keeps the data directory from starting again, even with no other
// node in reach to tell it.
func (n *Node) recordRemoval() error {
	n.identifying.Lock()
	defer n.identifying.Unlock()
	n.who.Stage = removed
	return errors.Join(ErrRemoved, n.who.write(n.config.Disk))
}

// drainWhenLeaving commits the work that this node acknowledged before it was
// asked to leave. From then on, the volume acknowledges only what has committed.
func (n *ClusterNode) drainWhenLeaving(ctx context.Context) error {
	for rest := reportInterval; wait.For(ctx, rest) == nil; {
		self, _ := n.enacted.Load().Node(n.id)
		if !self.Leaving || n.drained.Load() == self.Revised {
			continue
		}
		if err := n.volume.Sync(ctx); err == nil {
			n.drained.Store(self.Revised)
			rest = reportInterval
		} else if ctx.Err() == nil {
			n.config.Log.Warn("this node is leaving, and has work that did not commit", "cause", err)
			rest = min(2*rest, n.config.Timeout)
		}
	}
	return nil
}
