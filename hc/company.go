package hc

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// maxLinger is the longest that a patient proposal waits for company.
const maxLinger = 5 * time.Millisecond

// ProposePatiently is Propose for a node that is kept busy by many callers. If others are
// too, the leader waits a little for their commands, and all share one round of messages,
// syncs and applying. Any other proposal ends the wait.
func (g *Group) ProposePatiently(command []byte) { g.submit(command, true) }

// company is the nodes that send a leader patient proposals.
type company struct {
	seen    map[ident.Node]uint64 // in this tick or the last, and in which
	present []ident.Node          // in the intake; none if that is not to wait
}

// join takes note of a proposal that has just entered the intake.
func (g *Group) join(from ident.Node, patient bool) {
	c, now := &g.company, g.host.now
	first := len(g.intake.entries) == 1
	if first || !patient {
		c.present = c.present[:0]
	}
	if !patient {
		return
	}
	if c.seen == nil {
		c.seen = map[ident.Node]uint64{}
	}
	maps.DeleteFunc(c.seen, func(_ ident.Node, tick uint64) bool { return tick+1 < now })
	if c.seen[from] = now; (first || len(c.present) > 0) && !slices.Contains(c.present, from) {
		c.present = append(c.present, from)
	}
	if first && c.awaited() {
		g.host.lingerers.push(g)
	}
}

// awaited reports whether the intake is to wait for more.
func (c *company) awaited() bool { return 0 < len(c.present) && len(c.present) < len(c.seen) }

// keepLingerers ends every wait for company in time, since a tick is far too long.
func (h *Host) keepLingerers(ctx context.Context) error {
	return work(ctx, h.lingerers.bell, func() (bool, error) {
		h.mu.Lock()
		waiting := len(h.lingerers.groups) > 0
		h.mu.Unlock()
		if waiting {
			select {
			case <-time.After(maxLinger):
			case <-ctx.Done():
			}
			h.endLingering()
		}
		return waiting, nil
	})
}

func (h *Host) endLingering() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for g := h.lingerers.pop(); g != nil; g = h.lingerers.pop() {
		if g.company.awaited() {
			g.drive(func() { g.company.present = nil })
		}
	}
}
