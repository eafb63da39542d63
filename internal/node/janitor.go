package node

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/wait"
	"github.com/fluidfs/fluidfs/meta"
)

// Making a container takes two logs, and removing one takes three:
//
//	create:  root (id, genesis) -> parent (graft)
//	remove:  its own (seal) -> parent (prune) -> root
//
// A graft that is refused leads on to a removal. Every step may be repeated by
// anybody, and the next one follows from the committed state alone. So the command
// and the janitor, which takes over from one that was cut short, run the same code.

const (
	janitorInterval = time.Second

	// janitorRounds is how long the first janitor leaves a chore to the command
	// that began it. Each of the next few waits that much longer.
	janitorRounds   = 2
	janitorsInOrder = 3

	strayRounds = 10 // between two looks for names that lead nowhere
)

// chore is the next step for a container that is half made or half removed.
type chore uint8

const (
	nothing chore = iota
	graft
	seal
	prune
	retire
)

// nextChore reads this node's replicas, and asks nobody. If they are behind, the
// step that it names has been taken already.
func (n *ClusterNode) nextChore(epoch hc.Epoch, c hc.Container) (chore, error) {
	if c.ID == ident.Top {
		return nothing, nil
	}
	charter, err := meta.DecodeGenesis(c.Genesis)
	if err != nil {
		return nothing, err
	}
	name, nameErr := n.graftOf(epoch, charter)
	info, err := from(n.Node, c.ID, meta.Tree.Info)
	if errors.Is(err, meta.ErrNotFound) { // its log has yet to arrive
		err = nil
	}
	switch err := errors.Join(nameErr, err); {
	case err != nil:
		return nothing, err
	case info.Sealed && (name.State == meta.GraftPruned || epoch.Removed(charter.Parent())):
		return retire, nil
	case info.Sealed:
		return prune, nil
	case name.State == meta.GraftUnknown:
		return graft, nil
	case name.State != meta.GraftMade:
		return seal, nil
	}
	return nothing, nil
}

func (n *ClusterNode) graftOf(epoch hc.Epoch, charter meta.Charter) (meta.GraftOutcome, error) {
	if epoch.Removed(charter.Parent()) {
		return meta.GraftOutcome{State: meta.GraftRefused, Refusal: meta.ErrNotFound}, nil
	}
	return from(n.Node, charter.Parent(), func(t meta.Tree) (meta.GraftOutcome, error) { return t.Graft(charter.Container) })
}

// chores returns the containers that are half made or half removed, or unreadable.
func (n *ClusterNode) chores(epoch hc.Epoch) (ids []ident.Container) {
	for _, c := range epoch.Containers {
		if job, err := n.nextChore(epoch, c); job != nothing || err != nil {
			ids = append(ids, c.ID)
		}
	}
	return ids
}

// finish takes steps until a container is either in use or gone.
func (n *ClusterNode) finish(ctx context.Context, id ident.Container) error {
	for ctx.Err() == nil {
		epoch := n.host.Epoch()
		c, found := epoch.Container(id)
		if !found {
			return nil
		}
		job, err := n.nextChore(epoch, c)
		if job == nothing {
			return err
		}
		// Somebody else may have got to the end first.
		if err := n.do(ctx, epoch, c, job); err != nil && !n.host.Epoch().Removed(id) {
			return err
		}
	}
	return ctx.Err()
}

func (n *ClusterNode) do(ctx context.Context, epoch hc.Epoch, c hc.Container, job chore) error {
	charter, err := meta.DecodeGenesis(c.Genesis)
	if err != nil {
		return err
	}
	switch name := *charter.Graft(); job {
	case graft:
		if err = n.inheritCollection(ctx, c.ID, charter.Parent()); err == nil {
			err = n.volume.Graft(ctx, name)
		}
		if outcome, _ := n.graftOf(n.host.Epoch(), charter); outcome.State != meta.GraftUnknown {
			return nil // a refusal too is an outcome
		}
	case seal:
		// Only a container whose graft was lost in a failover has files and no name.
		if err = n.seal(ctx, epoch, c.ID); errors.Is(err, meta.ErrNotEmpty) {
			name.Insists = true
			err = n.volume.Graft(ctx, name)
		}
	case prune:
		err = n.volume.Prune(ctx, charter.Parent(), c.ID)
	case retire:
		err = n.withQuorum(ctx, func(ctx context.Context) error { return n.host.RemoveContainer(ctx, c.ID) })
	}
	return err
}

// seal closes an empty container. Nodes that have been removed cannot hold that up.
func (n *ClusterNode) seal(ctx context.Context, epoch hc.Epoch, id ident.Container) error {
	if c, _ := epoch.Container(id); c.Unstable() {
		return errors.New("it is unstable, and files may yet come back to it: start its old voters, or see fluidctl container declare-lost")
	}
	if err := n.volume.CatchUp(ctx, id); err != nil {
		return err
	}
	sessions, err := from(n.Node, id, meta.Tree.Sessions)
	if err != nil {
		return err
	}
	removed := slices.DeleteFunc(slices.Sorted(maps.Keys(sessions)), func(node ident.Node) bool { return !epoch.Expelled(node) })
	return n.volume.Seal(ctx, id, removed)
}

// keepTidy is the janitor. It watches only this node's replicas, so it wakes no
// container that needs nothing.
func (n *ClusterNode) keepTidy(ctx context.Context) error {
	var rounds map[ident.Container]int
	for round := 1; wait.For(ctx, janitorInterval) == nil; round++ {
		epoch, waited := *n.enacted.Load(), map[ident.Container]int{}
		for _, id := range n.chores(epoch) {
			if waited[id] = rounds[id] + 1; waited[id] > janitorRounds*n.turn(epoch) {
				delete(waited, id)
				n.tidy(ctx, epoch, id)
			}
		}
		rounds = waited
		if round%strayRounds == 0 {
			n.pruneStrays(ctx, epoch)
		}
	}
	return nil
}

// turn is this node's place among the janitors, from 1.
func (n *ClusterNode) turn(epoch hc.Epoch) int {
	turn := 1
	for _, node := range epoch.Nodes {
		if node.ID < n.id && !node.Edge && n.isUp(node.ID) {
			turn++
		}
	}
	return min(turn, janitorsInOrder)
}

func (n *ClusterNode) tidy(ctx context.Context, epoch hc.Epoch, id ident.Container) {
	c, _ := epoch.Container(id)
	charter, _ := meta.DecodeGenesis(c.Genesis)
	if !n.inReach(id) || !n.inReach(charter.Parent()) {
		return // it would hold up the others
	}
	if err := n.finish(ctx, id); err != nil && ctx.Err() == nil {
		n.config.Log.Warn("cannot yet finish making or removing a container", "container", id, "cause", err)
	}
}

// pruneStrays removes the names of containers that are gone. A failover can lose
// a prune, and a recovery a container.
func (n *ClusterNode) pruneStrays(ctx context.Context, epoch hc.Epoch) {
	for _, parent := range epoch.Containers {
		if !n.inReach(parent.ID) {
			continue
		}
		names, err := from(n.Node, parent.ID, meta.Tree.Grafts)
		for _, name := range names {
			if err == nil && name.State == meta.GraftMade && epoch.Removed(name.Container) {
				err = n.volume.Prune(ctx, parent.ID, name.Container)
			}
		}
		if err != nil && ctx.Err() == nil {
			n.config.Log.Warn("cannot yet remove the name of a container that is gone", "parent", parent.ID, "cause", err)
		}
	}
}
