package node

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/meta"
)

// ownWork says what the node has yet to commit, or to bring back after a failover.
func (r *removal) ownWork(epoch hc.Epoch) (string, error) {
	awaits := func(c hc.Container) bool { return slices.Contains(c.Failover.Awaited, r.node.ID) }
	switch said, up := r.n.heard(r.node.ID), r.n.isUp(r.node.ID); {
	case !up && r.down && r.acceptLoss:
	case !up:
		return "", r.judgeWork(epoch)
	case said.Drained != r.node.Revised:
		return r.node.Name + " to commit its work", nil
	case said.Backlog.DirtyFiles > 0:
		return fmt.Sprintf("the files that are being written on %s to be closed", r.node.Name), nil
	case said.Carried > 0:
		return r.node.Name + " to commit the work that it carries for others", nil
	case slices.ContainsFunc(epoch.Containers, awaits):
		return r.node.Name + " to bring back the commits that a failover left with it", nil
	}
	return "", nil
}

// judgeWork refuses to do without a node that is down, if it may be alone in
// having changes that were acknowledged.
func (r *removal) judgeWork(epoch hc.Epoch) error {
	said := r.n.heard(r.node.ID)
	drained := r.node.Leaving && said.Drained == r.node.Revised
	// An eventual mount takes work while it is cut off, and leaves no trace of that in any log.
	var offline error
	if !drained && (r.node.Eventual || said.isEventual(r.node)) {
		offline = fmt.Errorf("%s can work offline, and may have changes that it never committed: connect it, or give --accept-loss to do without", r.node.Name)
	}
	var uncommitted, orphaned []string
	for _, c := range epoch.Containers {
		sessions, err := from(r.n.Node, c.ID, meta.Tree.Sessions)
		if err != nil {
			return err
		}
		if !drained && sessions[r.node.ID].MayBeAhead() {
			uncommitted = append(uncommitted, r.n.label(c))
		}
		if c.Failover.Spare == 0 && slices.Contains(c.Failover.Awaited, r.node.ID) {
			orphaned = append(orphaned, r.n.label(c))
		}
	}
	return errors.Join(
		offline,
		r.refuse("went down with a write lease, and may have changes that it never committed", uncommitted),
		r.refuse("may have the last copy of commits that a failover left behind", orphaned),
	)
}

func (r *removal) refuse(why string, containers []string) error {
	if len(containers) == 0 {
		return nil
	}
	return fmt.Errorf("%s %s, in %s: start it, or give --accept-loss to do without", r.node.Name, why, listed(containers))
}
