package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/replication"
)

const removalPollInterval = 100 * time.Millisecond

// removal is one run of fluidctl node remove. All that it has achieved is in the
// epoch and the logs, so another run, on any core node, carries on from there.
type removal struct {
	n          *ClusterNode
	node       hc.Node
	down       bool // as it was at the start
	acceptLoss bool
	progress   func(control.Progress)
	lost       replication.Shortfall
}

// RemoveNode has others take over a node's votes and copies, and then expels it.
func (n *ClusterNode) RemoveNode(ctx context.Context, name string, acceptLoss bool, progress func(control.Progress)) (control.Outcome, error) {
	node, err := n.nodeNamed(ctx, name)
	if err != nil {
		return control.Outcome{}, err
	}
	r := &removal{n: n, node: node, down: !n.isUp(node.ID), acceptLoss: acceptLoss, progress: progress}
	if err := r.check(ctx); err != nil {
		return control.Outcome{}, err
	}
	if err := n.setLeaving(ctx, node.ID, true); err != nil {
		return control.Outcome{}, err
	}
	for _, step := range []func(context.Context) error{r.handOver, r.copyOut, r.expel} {
		switch err := step(ctx); {
		case err == nil, n.host.Epoch().Expelled(node.ID): // perhaps by another run
		case errors.Is(err, hc.ErrNotLeaving):
			return control.Outcome{}, fmt.Errorf("somebody has called the removal of %s off", name)
		default:
			return control.Outcome{}, fmt.Errorf("%w\n%s is still leaving: run the command again to go on, or with --cancel to keep it", err, name)
		}
	}
	since := n.host.Epoch().Number
	err = r.poll(ctx, func(epoch hc.Epoch) (string, error) { return r.laggards(epoch, since), nil })
	return control.Outcome{Warnings: r.warnings()}, err
}

// KeepNode calls a node's removal off.
func (n *ClusterNode) KeepNode(ctx context.Context, name string) error {
	node, err := n.nodeNamed(ctx, name)
	if err != nil {
		return err
	}
	return n.setLeaving(ctx, node.ID, false)
}

func (n *ClusterNode) setLeaving(ctx context.Context, id ident.Node, leaving bool) error {
	return n.withQuorum(ctx, func(ctx context.Context) error { return n.host.SetLeaving(ctx, id, leaving) })
}

func (n *ClusterNode) nodeNamed(ctx context.Context, name string) (hc.Node, error) {
	if n.credentials.Edge() {
		return hc.Node{}, errEdge
	}
	epoch, err := n.latestEpoch(ctx)
	if err != nil {
		return hc.Node{}, err
	}
	i := slices.IndexFunc(epoch.Nodes, func(node hc.Node) bool { return node.Name == name })
	if i < 0 {
		return hc.Node{}, fmt.Errorf("the cluster has no node named %q: fluidctl status lists the nodes", name)
	}
	return epoch.Nodes[i], nil
}

// check refuses what it can while nothing has changed.
func (r *removal) check(ctx context.Context) error {
	if r.node.ID == r.n.id {
		return r.n.whomToAsk()
	}
	if err := r.reachAll(ctx); err != nil || !r.down || r.acceptLoss {
		return err
	}
	if err := r.audit(ctx); err != nil {
		return err
	}
	// One flag accepts all these losses, so it must not be given for only the first.
	return errors.Join(r.judgeWork(r.n.host.Epoch()), r.judgeLoss())
}

// whomToAsk explains why a node does not remove itself: it would be cut off
// before it could tell how that went.
func (n *ClusterNode) whomToAsk() error {
	var others []string
	for _, node := range n.host.Epoch().Nodes {
		if node.ID != n.id && !node.Edge && !node.Leaving && n.isUp(node.ID) {
			others = append(others, node.Name)
		}
	}
	if len(others) == 0 {
		return fmt.Errorf("%s is the last core node that is up and staying, and has the only copy of everything: add another first (see fluidctl invite)", n.config.Name)
	}
	return fmt.Errorf("a node cannot remove itself: run this command on another core node (%s)", listed(others))
}

func (r *removal) reachAll(ctx context.Context) error {
	return r.n.eachContainer(func(c hc.Container) error { return r.n.reach(ctx, c) })
}

// poll returns when there is nothing left to wait for, and says meanwhile what there is.
func (r *removal) poll(ctx context.Context, waitingFor func(hc.Epoch) (string, error)) error {
	for {
		what, err := waitingFor(r.n.host.Epoch())
		if what == "" || err != nil {
			return err
		}
		r.progress(control.Progress{Step: "waiting for " + what})
		if err := wait.For(ctx, removalPollInterval); err != nil {
			return err
		}
	}
}

// await is poll for as long as the node is leaving.
func (r *removal) await(ctx context.Context, waitingFor func(hc.Epoch) (string, error)) error {
	return r.poll(ctx, func(epoch hc.Epoch) (string, error) {
		node, _ := epoch.Node(r.node.ID)
		if !node.Leaving {
			return "", hc.ErrNotLeaving
		}
		r.node = node
		return waitingFor(epoch)
	})
}

// handOver waits until the node votes in no container, and has no work of its own.
func (r *removal) handOver(ctx context.Context) error {
	return r.await(ctx, func(epoch hc.Epoch) (string, error) {
		var held []string
		for _, c := range epoch.Containers {
			if !slices.Contains(r.n.members(c.ID).Holders, r.node.ID) {
				continue
			}
			if err := r.n.checkQuorum(c); err != nil {
				return "", err
			}
			held = append(held, r.n.label(c))
		}
		if len(held) > 0 {
			return fmt.Sprintf("other nodes to take over from %s in %s", r.node.Name, listed(held)), nil
		}
		return r.ownWork(epoch)
	})
}

func (r *removal) expel(ctx context.Context) error {
	return r.await(ctx, func(epoch hc.Epoch) (string, error) {
		if what, err := r.ownWork(epoch); what != "" || err != nil { // it may have come back since
			return what, err
		}
		err := r.n.withQuorum(ctx, func(ctx context.Context) error { return r.n.host.Expel(ctx, r.node.ID) })
		if errors.Is(err, hc.ErrStillVotes) {
			return r.node.Name + " to give up its last votes", nil
		}
		return "", err
	})
}

func (r *removal) warnings() (warnings []string) {
	if r.down {
		warnings = append(warnings, r.node.Name+" was down, so any changes that it had accepted and not committed are lost.")
	}
	if r.lost.Versions > 0 {
		warnings = append(warnings, fmt.Sprintf("no copy is left of %s.", describeShortfall(r.lost)))
	}
	return append(r.n.clusterWarnings(r.n.host.Epoch()), warnings...)
}
