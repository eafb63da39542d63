package hc

import (
	"cmp"
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// layout is an epoch, arranged for choosing voters. Every choice follows from
// the epoch and the nodes' health alone, so all replicas of the root agree on it.
type layout struct {
	Epoch
	core  roster // in order of id
	seats map[ident.Node]*seat
	owned map[SubquorumID][]GroupID
}

// survey takes the nodes that are not ill to be steady.
func survey(e Epoch, ill map[ident.Node]health) *layout {
	l := &layout{Epoch: e, seats: map[ident.Node]*seat{}, owned: map[SubquorumID][]GroupID{}}
	for _, n := range e.Nodes {
		if !n.Edge {
			s := &seat{id: n.ID, name: n.Name, site: n.Site, leaving: n.Leaving, health: steady}
			if h, found := ill[n.ID]; found {
				s.health = h
			}
			l.core, l.seats[n.ID] = append(l.core, s), s
		}
	}
	for _, c := range e.Containers {
		l.owned[c.Subquorum] = append(l.owned[c.Subquorum], c.ID)
	}
	for _, q := range e.Subquorums {
		l.roster(q.Voters).addLoad(len(l.owned[q.ID]))
	}
	return l
}

// survey sees an epoch as r's proposer saw its nodes.
func (r request) survey(e Epoch) *layout {
	ill := map[ident.Node]health{}
	for _, id := range r.down {
		ill[id] = down
	}
	return survey(e, ill)
}

// roster looks voters up. One that is no member counts as dead.
func (l *layout) roster(ids []ident.Node) roster {
	r := make(roster, len(ids))
	for i, id := range ids {
		if r[i] = l.seats[id]; r[i] == nil {
			r[i] = &seat{id: id, leaving: true}
		}
	}
	return r
}

func (p Placement) admits(s *seat) bool { return !s.leaving && (!p.Inside || s.site == p.Site) }

func (l *layout) eligible(p Placement) roster {
	return slices.DeleteFunc(slices.Clone(l.core), func(s *seat) bool { return !p.admits(s) })
}

// best returns the candidate that would add most to voters, or nil. Among equals
// it prefers one of present, which has the container's content already.
func (r roster) best(p Placement, voters, present roster, least health) (best *seat) {
	var bestRank [5]int
	for _, s := range r {
		if s.health < least || !p.admits(s) || slices.Contains(voters, s) {
			continue
		}
		rank := [...]int{voters.at(s.site), oneIf(p.Site != "" && s.site != p.Site), oneIf(s.health < up), s.load, oneIf(!slices.Contains(present, s))}
		if best == nil || slices.Compare(rank[:], bestRank[:]) < 0 {
			best, bestRank = s, rank
		}
	}
	return best
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

// fill adds the best of the candidates to voters, up to the placement's size.
func (r roster) fill(p Placement, voters, present roster, least health) roster {
	for len(voters) < int(p.Size) {
		s := r.best(p, voters, present, least)
		if s == nil {
			break
		}
		voters = voters.with(s)
	}
	return voters
}

// spread exchanges one voter for a candidate, if that leaves them less crowded
// and no less safe. Given the choice, one that is down or busy goes, or else the
// one that joined last.
func (r roster) spread(p Placement, voters roster, least health) roster {
	best, crowding := voters, voters.crowding(p)
	if p.Inside || crowding == 0 {
		return voters
	}
	for _, out := range slices.SortedFunc(slices.Values(voters), func(a, b *seat) int {
		return cmp.Or(oneIf(b.leaving)-oneIf(a.leaving), cmp.Compare(a.health, b.health), b.load-a.load, cmp.Compare(b.id, a.id))
	}) {
		rest := voters.without(out)
		if in := r.best(p, rest, nil, least); in != nil {
			if next := rest.with(in); next.crowding(p) < crowding && next.survives() >= voters.survives() {
				best, crowding = next, next.crowding(p)
			}
		}
	}
	return best
}

// choose returns the best voters for a container that is now with present.
func (l *layout) choose(p Placement, present roster, least health) roster {
	return l.core.fill(p, nil, present, least)
}

// share returns the voters of a subquorum that is in no way worse than fresh,
// or else fresh.
func (l *layout) share(p Placement, fresh roster) roster {
	for _, q := range l.Subquorums {
		if q.Placement != p || len(q.Voters) != len(fresh) {
			continue
		}
		r := l.roster(q.Voters)
		if r.count(p.admits) == len(r) && r.load() <= fresh.load() && r.atLeast(steady) == len(r) &&
			r.crowding(p) <= fresh.crowding(p) && r.survives() >= fresh.survives() {
			return r
		}
	}
	return fresh
}

// seatJoiner edits the epoch, so that a node votes from its very first one
// wherever it is lacked. The cluster then never looks settled in between.
func (l *layout) seatJoiner(id ident.Node) {
	joiner := roster{l.seats[id]}
	for i, q := range l.Subquorums {
		voters := l.roster(q.Voters)
		next := joiner.fill(q.Placement, voters, nil, dead)
		if next.survives() < voters.survives() {
			next = voters
		}
		if len(next) == len(voters) && voters.quorate() {
			next = joiner.spread(q.Placement, voters, dead)
		}
		voters.addLoad(-len(l.owned[q.ID]))
		next.addLoad(len(l.owned[q.ID]))
		l.Subquorums[i].Voters = next.ids()
	}
}

// subquorumFor returns the subquorum with a placement and voters, which it adds
// if there is none.
func (e *Epoch) subquorumFor(p Placement, voters []ident.Node) SubquorumID {
	for _, q := range e.Subquorums {
		if q.Placement == p && slices.Equal(q.Voters, voters) {
			return q.ID
		}
	}
	e.LastSubquorum++
	e.Subquorums = append(e.Subquorums, Subquorum{ID: e.LastSubquorum, Voters: voters, Placement: p})
	return e.LastSubquorum
}

// move gives a container to the subquorum with a placement and voters.
func (e *Epoch) move(id GroupID, p Placement, voters []ident.Node) {
	c := &e.Containers[e.containerPlace(id)]
	if from, to := c.Subquorum, e.subquorumFor(p, voters); from != to {
		c.Subquorum = to
		c.Generation++
		e.dropIfUnused(from)
	}
}

func (e *Epoch) dropIfUnused(id SubquorumID) {
	if !slices.ContainsFunc(e.Containers, func(c Container) bool { return c.Subquorum == id }) {
		e.Subquorums = slices.DeleteFunc(e.Subquorums, func(q Subquorum) bool { return q.ID == id })
	}
}
