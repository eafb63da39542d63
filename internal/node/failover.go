package node

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
)

// failoverWait is what a failover may spend, beyond a call's timeout, on trying
// the old voters and on waiting out obligations and leases.
const failoverWait = time.Minute

// FailOver starts a container anew from its most advanced copy that is in reach.
func (n *ClusterNode) FailOver(ctx context.Context, name, site string, progress func(control.Progress)) (control.Outcome, error) {
	c, err := n.containerAt(ctx, name)
	if err != nil {
		return control.Outcome{}, err
	}
	progress(control.Progress{Step: "trying the old voters, and then waiting for their leases to run out"})
	ctx, cancel := context.WithTimeout(ctx, n.config.Timeout+failoverWait)
	defer cancel()
	done, err := n.host.FailOver(ctx, c.ID, site)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%q has not failed over within %v. If fluidctl status shows it as failing over, the cluster goes on with that", name, n.config.Timeout+failoverWait)
	}
	if err == nil {
		err = n.enact(ctx)
	}
	if err != nil {
		return control.Outcome{}, err
	}
	epoch := n.host.Epoch()
	warning := fmt.Sprintf("%q goes on from the copy on %s, so its last commits may be missing.", name, nameOf(epoch, done.From))
	return control.Outcome{Warnings: append([]string{warning}, n.failoverWarnings(epoch)...)}, nil
}

// DeclareLost stops a container waiting for the voters that a failover left behind.
func (n *ClusterNode) DeclareLost(ctx context.Context, name string) error {
	c, err := n.containerAt(ctx, name)
	switch {
	case err != nil:
		return err
	case c.Failover.Phase != hc.Running:
		return fmt.Errorf("%q is still failing over: try again when fluidctl container list shows it as unstable", name)
	case !c.Unstable():
		return fmt.Errorf("%q is not unstable, so it waits for nobody: see fluidctl container list", name)
	}
	return n.withQuorum(ctx, func(ctx context.Context) error { return n.host.DeclareLost(ctx, c.ID) })
}

func describeFailover(epoch hc.Epoch, f hc.Failover) *control.Failover {
	if f.Generation == 0 {
		return nil
	}
	return &control.Failover{Epoch: f.Epoch, Awaited: namesOf(epoch, f.Awaited), CommitsLost: f.Missing}
}

func (n *ClusterNode) failoverWarnings(epoch hc.Epoch) (warnings []string) {
	for _, c := range epoch.Containers {
		if c.Failover.Phase == hc.Running && c.Unstable() {
			warnings = append(warnings, fmt.Sprintf(
				"%s is unstable: %s may have commits that it lacks, which come back when they do. If they are gone for good, see fluidctl container declare-lost.",
				n.label(c), listed(namesOf(epoch, c.Failover.Awaited))))
		}
		if voters := n.group(c.ID).Voters; c.Policy.AutoFailover && !c.Armed && n.countUp(voters) < len(voters) {
			warnings = append(warnings, fmt.Sprintf(
				"%s will not fail over by itself until all its voters have heard that it should: bring back those that are down.", n.label(c)))
		}
	}
	return warnings
}
