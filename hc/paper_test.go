package hc

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// paper is a cluster on paper: the root's state and the planner, with no logs.
type paper struct {
	t testing.TB
	cluster
	outlook
}

// onPaper has a core node join for each letter of sites.
func onPaper(t testing.TB, sites string) *paper {
	p := &paper{t: t, outlook: outlook{ill: map[ident.Node]health{}}}
	p.epoch = Epoch{
		Number:     1,
		Nodes:      []Node{{ID: 1, Name: "n1", Site: sites[:1]}},
		Subquorums: []Subquorum{{ID: 1, Voters: []ident.Node{1}, Placement: Placement{Size: subquorumVoters}}},
		Containers: []Container{{ID: ident.Top, Subquorum: 1}},
		LastNode:   1, LastSubquorum: 1, LastContainer: ident.Top,
	}
	p.join(sites[1:])
	return p
}

// try applies a request as it would arrive, and checks that this leaves the state
// before it alone, and that a refusal or a repeat changes nothing.
func (p *paper) try(sent request) error {
	p.t.Helper()
	for id, h := range p.ill {
		if h < up {
			sent.down = append(sent.down, id)
		}
	}
	var r request
	if err := codec.Decode(codec.Encode(sent.fields), r.fields); err != nil {
		return err
	}
	before := codec.Encode(p.fields)
	next, changed, err := p.after(r)
	if !slices.Equal(before, codec.Encode(p.fields)) || !changed && !reflect.DeepEqual(next, p.cluster) || changed && err != nil {
		p.t.Fatalf("%+v changed what it should not have (%v)", r, err)
	}
	if _, again, _ := next.after(r); again {
		p.t.Fatalf("%+v has an effect twice", r)
	}
	p.cluster = next
	return err
}

func (p *paper) must(r request) request {
	p.t.Helper()
	if err := p.try(r); err != nil {
		p.t.Fatal(err)
	}
	return r
}

func (p *paper) join(sites string) {
	for site := range strings.SplitSeq(sites, "") {
		p.invitations = []invitation{{expires: noon}}
		p.must(request{verb: verbAdmit, now: noon.Add(-time.Second), node: Node{Name: fmt.Sprint("n", p.epoch.LastNode+1), Site: site}})
	}
}

func creation(e Epoch, policy Policy) request {
	c := Container{ID: e.LastContainer + 1, Policy: policy, Genesis: []byte("genesis")}
	binary.BigEndian.PutUint64(c.Key[:], uint64(c.ID))
	return request{verb: verbCreate, container: c, node: Node{ID: 1}}
}

func revision(e Epoch, id GroupID, policy Policy) request {
	c, _ := e.Container(id)
	return request{verb: verbSetPolicy, container: Container{ID: id, Policy: policy}, revised: c.Revised, node: Node{ID: 1}}
}

func removal(id GroupID) request { return request{verb: verbRemove, container: Container{ID: id}} }

func departure(e Epoch, id ident.Node, leaving bool) request {
	n, _ := e.Node(id)
	return request{verb: verbSetLeaving, node: Node{ID: id, Leaving: leaving}, revised: n.Revised}
}

func expulsion(e Epoch, id ident.Node) request {
	r := departure(e, id, false)
	r.verb = verbExpel
	return r
}

// converge carries out plans until there are none, and returns how many it took.
func (p *paper) converge() (steps int) {
	p.t.Helper()
	for ; ; steps++ {
		next, found := nextPlan(p.epoch, p.outlook)
		if again, _ := nextPlan(p.epoch, p.outlook); !reflect.DeepEqual(next, again) {
			p.t.Fatalf("planned %+v, and then %+v", next, again)
		}
		if !found {
			return steps
		}
		before := survey(p.epoch, p.ill)
		p.must(request{verb: verbPlan, revised: p.epoch.Number, plan: next})
		if p.epoch.Number == before.Number || steps > 20*len(p.epoch.Containers) {
			p.t.Fatalf("no end to plans, at %+v", next)
		}
		p.checkSound()
		for _, c := range p.epoch.Containers {
			from, to := before.roster(before.voters(c.ID)), before.roster(p.epoch.voters(c.ID))
			if ids, lags := p.lagging[c.ID]; lags {
				from = before.roster(ids)
			}
			asked := slices.ContainsFunc(from, func(s *seat) bool { return s.leaving })
			if !slices.Equal(before.voters(c.ID), to.ids()) && (!from.quorate() || !to.quorate() ||
				!asked && (to.survives() < from.survives() || len(to) < len(from))) {
				p.t.Fatalf("%s: container %d went from %s to %s", next.reason, c.ID, from, to)
			}
		}
		p.lagging = nil
	}
}

// checkSound demands what holds in every epoch.
func (p *paper) checkSound() {
	p.t.Helper()
	l := survey(p.epoch, p.ill)
	for _, q := range l.Subquorums {
		voters := l.roster(q.Voters)
		if !l.couldVote(q.Voters) || len(voters) > int(q.Placement.Size) || len(l.owned[q.ID]) == 0 ||
			q.Placement.Inside && voters.at(q.Placement.Site) < len(voters) {
			p.t.Fatalf("%s: subquorum %+v", l.Reason, q)
		}
	}
	for _, c := range l.Containers {
		q, _ := l.Subquorum(c.Subquorum)
		if at, want := q.Placement, c.Policy; at.Size != want.size() || at.Inside != (want.Follow || want.Site != "") || want.Site != "" && at.Site != want.Site {
			p.t.Fatalf("%s: container %+v is in %+v", l.Reason, c, q)
		}
	}
}

func (p *paper) expect(id GroupID, want ...ident.Node) {
	p.t.Helper()
	if got := p.epoch.voters(id); !slices.Equal(got, want) {
		p.t.Errorf("container %d has voters %v, want %v; last, %s", id, got, want, p.epoch.Reason)
	}
}
