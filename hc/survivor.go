package hc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
)

var (
	errRecoveredBehind = errors.New("the cluster was recovered from a node that had not heard of this container, so this node stays out rather than erase it")

	errCoreStaysOut = fmt.Errorf("%w: to keep it, run `fluidfs recover` here, without that node among the survivors; or else join again with an empty data directory", errRecoveredBehind)
	errEdgeStaysOut = fmt.Errorf("%w: copy out what you need of it, and join again with an empty data directory", errRecoveredBehind)
)

// recoveries is what an epoch remembers of them.
type recoveries struct {
	generation   uint64    // of the root's log, since the last
	skippedAfter []GroupID // for each, the highest id of a container that was known to it
}

func (r *recoveries) fields(c *codec.Codec) {
	codec.Uint(c, &r.generation)
	codec.Slice(c, &r.skippedAfter, func(id *GroupID, c *codec.Codec) { codec.Uint(c, id) })
}

// accountsFor reports whether a container is in the epoch, or was removed on purpose.
func (e Epoch) accountsFor(c Container) bool {
	if own, found := e.Container(c.ID); found {
		return own.Key == c.Key
	}
	return e.Removed(c.ID) && !slices.ContainsFunc(e.recovery.skippedAfter, func(known GroupID) bool {
		return known < c.ID && c.ID <= known+skippedIDs
	})
}

// checkRecovery explains why a survivor must not take up an epoch. That holds for
// an edge too: it may have the last copy of a container, or writes to one that
// have not left it yet.
func (h *Host) checkRecovery(e Epoch) error {
	own, refusal := h.Epoch(), errCoreStaysOut
	if _, stays := e.Node(h.self); !stays || e.recovery.generation <= own.recovery.generation {
		return nil
	}
	if h.edge {
		refusal = errEdgeStaysOut
	}
	for _, c := range own.Containers {
		if e.accountsFor(c) {
			continue
		}
		// An edge has nothing to lose of a container that it never followed.
		if at, err := loadHead(h.state, c.ID); err != nil || at.index > 0 || h.Group(c.ID) != nil {
			return fmt.Errorf("container %d: %w", c.ID, cmp.Or(err, refusal))
		}
	}
	return nil
}
