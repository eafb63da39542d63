package hc

import (
	"fmt"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// outlook is what the planner knows besides the epoch.
type outlook struct {
	// ill has the core nodes that are not steady.
	ill map[ident.Node]health

	// lagging has the logs that have yet to follow the epoch, and who votes in them.
	lagging map[GroupID][]ident.Node

	// busiest has the site that clearly makes most of a container's accesses.
	busiest map[GroupID]string

	// resting has the containers that have changed their placement lately.
	resting map[GroupID]bool
}

func (o outlook) equal(other outlook) bool {
	return maps.Equal(o.ill, other.ill) && maps.EqualFunc(o.lagging, other.lagging, slices.Equal) &&
		maps.Equal(o.busiest, other.busiest) && maps.Equal(o.resting, other.resting)
}

// verdict remembers the planner's last answer, as most seconds bring no news.
type verdict struct {
	epoch   uint64
	outlook outlook
	plan    plan
	found   bool
}

func (v *verdict) on(e Epoch, o outlook) (plan, bool) {
	if v.epoch != e.Number || !v.outlook.equal(o) {
		v.epoch, v.outlook = e.Number, o
		v.plan, v.found = nextPlan(e, o)
	}
	return v.plan, v.found
}

type planner struct {
	*layout
	outlook
}

// nextPlan returns the most urgent change, if any is called for. It is a pure
// function. With a steady outlook its changes come to an end, since each one
// improves something and worsens nothing that is more urgent.
func nextPlan(e Epoch, o outlook) (plan, bool) {
	p := planner{survey(e, o.ill), o}
	for _, consider := range []func(Subquorum, roster) (plan, bool){p.repair, p.improve, p.follow, p.balance} {
		for _, q := range e.Subquorums {
			if voters := p.roster(q.Voters); p.ready(q, voters) {
				if next, found := consider(q, voters); found {
					return next, true
				}
			}
		}
	}
	return plan{}, false
}

// ready reports whether each log of a subquorum has a quorum, and has either
// finished its last change or waits for a newcomer that will never come.
func (p planner) ready(q Subquorum, voters roster) bool {
	for _, id := range p.owned[q.ID] {
		if c, _ := p.Container(id); c.Failover.Phase != Running {
			return false
		}
		actual := voters
		if ids, lags := p.lagging[id]; lags {
			actual = p.roster(ids)
			if !slices.ContainsFunc(voters.without(actual...), unwanted) {
				return false
			}
		}
		if !actual.quorate() {
			return false
		}
	}
	return true
}

// survives returns the most site failures that any log of a subquorum survives
// now. A newcomer that never came has added nothing to that.
func (p planner) survives(q Subquorum, voters roster) (failures int) {
	for _, id := range p.owned[q.ID] {
		ids, lags := p.lagging[id]
		if !lags {
			return voters.survives()
		}
		failures = max(failures, p.roster(ids).survives())
	}
	return failures
}

func unwanted(s *seat) bool { return s.leaving || s.health == dead }

// repair replaces the voters that are dead or leaving. A dead one keeps its seat
// unless a spare can take it at no cost in site failures survived, for it may
// return. One that is leaving goes in any case, since that was asked for.
func (p planner) repair(q Subquorum, voters roster) (plan, bool) {
	next := voters
	for _, out := range voters {
		if !unwanted(out) {
			continue
		}
		rest := next.without(out)
		in := p.core.best(q.Placement, rest, nil, up)
		switch {
		case in != nil && (out.leaving || rest.with(in).survives() >= min(next.survives(), p.survives(q, voters))):
			next = rest.with(in)
		case out.leaving:
			next = rest
		}
	}
	gone, come := voters.without(next...), next.without(voters...)
	if len(gone) == 0 || !next.quorate() {
		return plan{}, false
	}
	why := "down for too long"
	if leaving := gone.count(func(s *seat) bool { return s.leaving }); leaving == len(gone) {
		why = "leaving"
	} else if leaving > 0 {
		why += ", or leaving"
	}
	if len(come) == 0 {
		return revote(q, next, "subquorum %d has no spare, and goes on without %s (%s)", q.ID, gone, why)
	}
	return revote(q, next, "subquorum %d takes %s for %s (%s)", q.ID, come, gone, why)
}

// improve fills a subquorum up, or spreads it over more sites.
func (p planner) improve(q Subquorum, voters roster) (plan, bool) {
	next := p.core.fill(q.Placement, voters, nil, steady)
	if len(next) > len(voters) && safe(voters, next) {
		return revote(q, next, "subquorum %d takes %s, to have %d voters", q.ID, next.without(voters...), len(next))
	}
	next = p.core.spread(q.Placement, voters, steady)
	if come := next.without(voters...); len(come) > 0 && safe(voters, next) {
		return revote(q, next, "subquorum %d takes %s for %s, to have a voter at %q", q.ID, come, voters.without(next...), come[0].site)
	}
	return plan{}, false
}

// follow takes a container to the site that uses it: all its voters if its owner
// allows that, and otherwise one, which can then lead.
func (p planner) follow(q Subquorum, voters roster) (plan, bool) {
	for _, id := range p.owned[q.ID] {
		site, used := p.busiest[id]
		if !used || voters.at(site) > 0 || !p.movable(id) {
			continue
		}
		if c, _ := p.Container(id); c.Policy.Site != "" {
			continue
		}
		to := q.Placement
		to.Site = site
		if p.core.at(site) == 0 { // a site of edges
			continue
		}
		if next, found := p.destination(to, voters, func(next roster) bool { return next.at(site) > 0 }); found {
			return relocate(id, to, next, "container %d goes to %q, which makes most of its accesses", id, site)
		}
	}
	return plan{}, false
}

// balance moves a container to nodes that would still have fewer than its own
// have now. That lowers the sum of the squares of the loads, so it cannot go on
// for ever. A move copies content, so these wait for all other changes.
func (p planner) balance(q Subquorum, voters roster) (plan, bool) {
	if len(p.lagging) > 0 || voters.atLeast(steady) < len(voters) {
		return plan{}, false
	}
	next, found := p.destination(q.Placement, voters, func(next roster) bool {
		return len(next) == len(voters) && next.load() < voters.load()
	})
	if !found {
		return plan{}, false
	}
	for _, id := range slices.Backward(p.owned[q.ID]) {
		if site, used := p.busiest[id]; p.movable(id) && (!used || next.at(site) > 0 || voters.at(site) == 0) {
			return relocate(id, q.Placement, next, "container %d goes to %s, to spread the load", id, next)
		}
	}
	return plan{}, false
}

func (p planner) movable(id GroupID) bool {
	_, lags := p.lagging[id]
	c, _ := p.Container(id)
	return !lags && !p.resting[id] && c.canMove()
}

// destination returns the best steady voters for one of the containers that are
// now with present, if they are good and no worse. Good sees the nodes' loads
// without that container.
func (p planner) destination(to Placement, present roster, good func(roster) bool) (roster, bool) {
	present.addLoad(-1)
	defer present.addLoad(1)
	acceptable := func(next roster) bool {
		return good(next) && len(next) >= len(present) && safe(present, next) && (to.Inside || next.crowding(to) <= present.crowding(to))
	}
	fresh := p.choose(to, present, steady)
	if !acceptable(fresh) {
		return nil, false
	}
	if shared := p.share(to, fresh); acceptable(shared) {
		return shared, true
	}
	return fresh, true
}

func safe(from, to roster) bool { return to.quorate() && to.survives() >= from.survives() }

func revote(q Subquorum, voters roster, format string, args ...any) (plan, bool) {
	return plan{reason: fmt.Sprintf(format, args...), subquorum: q.ID, voters: voters.ids()}, true
}

func relocate(id GroupID, to Placement, voters roster, format string, args ...any) (plan, bool) {
	return plan{reason: fmt.Sprintf(format, args...), container: id, placement: to, voters: voters.ids()}, true
}
