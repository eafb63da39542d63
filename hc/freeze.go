package hc

import (
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// failOver carries out a step of a failover. Each names the generation of the
// failover that its proposer saw, so a late repeat does nothing.
func (s *cluster) failOver(r request) (bool, error) {
	c, found := s.epoch.Container(r.container.ID)
	if !found {
		return false, ErrNoContainer
	}
	f := c.Failover
	switch {
	case f.Generation != r.container.Failover.Generation:
	case r.verb == verbFreeze && f.Phase != Frozen:
		return s.freeze(c, r)
	case r.verb == verbThaw && f.Phase == Frozen:
		return s.thaw(c, r), nil
	case r.verb == verbStarted && f.Phase == Starting:
		s.amend(c.ID, "container %d works again", c.ID).Failover.Phase = Running
		return true, nil
	case r.verb == verbAccount && f.Phase == Frozen && len(r.lost) > 0:
		return false, errFrozen
	case r.verb == verbAccount && f.Phase != Frozen:
		return s.account(c, r), nil
	case r.verb == verbArm && c.Policy.AutoFailover && !c.Armed && c.Revised == r.revised:
		s.amend(c.ID, "container %d will fail over by itself", c.ID).Armed = true
		return true, nil
	}
	return false, nil
}

// amend begins a new epoch, and returns a container of it for editing.
func (s *cluster) amend(id GroupID, format string, args ...any) *Container {
	s.epoch = s.epoch.next(fmt.Sprintf(format, args...))
	return &s.epoch.Containers[s.epoch.containerPlace(id)]
}

func (s *cluster) freeze(c Container, r request) (bool, error) {
	if !c.canMove() {
		return false, errNoMoreMoves
	}
	l, site := r.survey(s.epoch), r.container.Failover.site
	if _, _, err := l.refugeAt(site, c); site != "" && err != nil {
		return false, err
	}
	if _, voters := l.refuge(c); len(voters) == 0 {
		return false, fmt.Errorf("%w, as every core node is down or leaving: start one, or add one", ErrPlacement)
	}
	s.amend(c.ID, "container %d is frozen for a failover, as its subquorum does not work", c.ID).freeze(c.Generation+1, site)
	return true, nil
}

// freeze needs a generation above the container's. A tombstone names only
// generations that an epoch has, so that is above any in use, seen or unseen.
func (c *Container) freeze(generation uint64, site string) {
	next := Failover{since: generation}
	if f := c.Failover; c.Unstable() {
		next = Failover{Awaited: f.Awaited, Spare: f.Spare, Missing: f.Missing, since: f.since}
	}
	next.Generation, next.Phase, next.site = generation, Frozen, site
	c.Generation, c.Failover = generation, next
}

// thaw names the new generation.
func (s *cluster) thaw(c Container, r request) bool {
	l, asked := r.survey(s.epoch), r.container.Failover
	p, voters := l.refuge(c)
	from, found := l.Node(asked.From)
	if !found || len(voters) == 0 {
		return false
	}
	next := s.amend(c.ID, "container %d fails over to %s, %s, from entry %d of %q", c.ID, voters, p.describe(), asked.Index, from.Name)
	next.Subquorum = s.epoch.subquorumFor(p, voters.ids())
	s.epoch.dropIfUnused(c.Subquorum)
	if next.Policy = c.Policy.at(p, c.Failover.site != ""); next.Policy != c.Policy {
		next.Revised = s.epoch.Number
	}
	f := &next.Failover
	f.Phase, f.Epoch, f.Voters = Starting, s.epoch.Number, voters.ids()
	f.From, f.Index, f.term = asked.From, asked.Index, asked.term
	f.await(asked.Awaited, asked.Spare)
	f.strike(slices.DeleteFunc(slices.Clone(f.Awaited), func(id ident.Node) bool { return !l.Expelled(id) }), nil)
	return true
}

// account takes nodes off those that a container waits for.
func (s *cluster) account(c Container, r request) bool {
	f := c.Failover
	if f.strike(r.lost, r.container.Failover.Awaited); len(f.Awaited) == len(c.Failover.Awaited) {
		return false
	}
	news := fmt.Sprintf("still waits for %s", r.survey(s.epoch).roster(f.Awaited))
	if len(f.Awaited) == 0 && f.Missing {
		news = "waits no longer, and commits from before its failover may be lost"
	} else if len(f.Awaited) == 0 {
		news = "has all its commits back"
	}
	s.amend(c.ID, "container %d %s", c.ID, news).Failover = f
	return true
}

// await adds to the nodes that are waited for. Whatever satisfies the sum of two
// failovers' lists satisfies each.
func (f *Failover) await(nodes []ident.Node, spare uint8) {
	if len(nodes) <= int(spare) {
		return
	}
	if len(f.Awaited) > 0 {
		spare = min(spare, f.Spare)
	}
	f.Awaited, f.Spare = slices.Compact(slices.Sorted(slices.Values(slices.Concat(f.Awaited, nodes)))), spare
}

// strike stops waiting for nodes that will never bring all that they had, and
// for nodes that have.
func (f *Failover) strike(lost, returned []ident.Node) {
	f.Awaited = slices.DeleteFunc(slices.Clone(f.Awaited), func(id ident.Node) bool {
		switch {
		case !slices.Contains(lost, id):
			return slices.Contains(returned, id)
		case f.Spare > 0:
			f.Spare--
		default:
			f.Missing = true
		}
		return true
	})
	if len(f.Awaited) <= int(f.Spare) {
		f.Awaited, f.Spare = nil, 0
	}
}
