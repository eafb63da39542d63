package hc

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestSiteFailuresSurvived(t *testing.T) {
	for sites, want := range map[string]int{"L": 0, "LV": 0, "LLV": 0, "LVT": 1, "LLVT": 0, "LVTS": 1, "LLVVT": 1, "LLLVT": 0, "LLVTS": 1, "LVTSP": 2} {
		if got := survey(onPaper(t, sites).epoch, nil).core.survives(); got != want {
			t.Errorf("%s survives %d, want %d", sites, got, want)
		}
	}
}

func TestAJoinSpreadsInItsOwnEpoch(t *testing.T) {
	p := onPaper(t, "L")
	for i, want := range [][]ident.Node{{1, 2}, {1, 2, 3}, {1, 2, 4}, {1, 2, 4}, {1, 2, 4}, {1, 4, 7}, {1, 4, 7}, {1, 4, 7}} {
		p.join("LLVVVTTT"[i : i+1])
		if p.expect(ident.Top, want...); p.converge() > 0 {
			t.Errorf("node %d left work: %s", i+2, p.epoch.Reason)
		}
	}
}

func TestPlans(t *testing.T) {
	type ids = []ident.Node
	type ill = map[ident.Node]health
	for name, c := range map[string]struct {
		sites   string
		policy  Policy
		ill     ill
		leaving ids
		actual  ids // if the log lags
		busiest string
		resting bool
		want    ids
	}{
		"a restart is waited for":           {sites: "LLLL", ill: ill{2: down}, want: ids{1, 2, 3}},
		"a spare replaces the dead":         {sites: "LLLL", ill: ill{2: dead, 4: up}, want: ids{1, 3, 4}},
		"but not one that is down":          {sites: "LLLL", ill: ill{2: dead, 4: down}, want: ids{1, 2, 3}},
		"nor without a quorum":              {sites: "LLLLLL", ill: ill{2: dead, 3: down}, want: ids{1, 2, 3}},
		"nor at the cost of a site":         {sites: "LVTL", ill: ill{3: dead}, want: ids{1, 2, 3}},
		"another site will do":              {sites: "LVTLS", ill: ill{3: dead}, want: ids{1, 2, 5}},
		"but not inside a site":             {sites: "LLLV", policy: Policy{Site: "L"}, ill: ill{3: dead}, want: ids{1, 2, 3}},
		"two of five":                       {sites: "LLLLLLL", policy: Policy{Voters: 5}, ill: ill{1: dead, 2: dead}, want: ids{3, 4, 5, 6, 7}},
		"a change under way is finished":    {sites: "LLLVL", ill: ill{2: dead}, actual: ids{1, 2, 3}, want: ids{1, 2, 4}},
		"a newcomer that never comes":       {sites: "LLVT", ill: ill{4: dead}, actual: ids{1, 2, 3}, want: ids{1, 2, 3}},
		"a move to nodes that then died":    {sites: "LLLLLL", ill: ill{1: dead, 2: dead, 3: dead}, actual: ids{4, 5, 6}, want: ids{4, 5, 6}},
		"a leaver is replaced":              {sites: "LVTLV", leaving: ids{2}, want: ids{1, 3, 5}},
		"even at the cost of a site":        {sites: "LVTL", leaving: ids{2}, want: ids{1, 3, 4}},
		"or not replaced":                   {sites: "LLLV", policy: Policy{Site: "L"}, leaving: ids{1, 2}, want: ids{3}},
		"following":                         {sites: "LLLTTT", policy: Policy{Follow: true}, busiest: "T", want: ids{4, 5, 6}},
		"not just after a move":             {sites: "LLLTTT", policy: Policy{Follow: true}, busiest: "T", resting: true, want: ids{1, 2, 3}},
		"not to too few nodes":              {sites: "LLLTT", policy: Policy{Follow: true}, busiest: "T", want: ids{1, 2, 3}},
		"not to a node that has just come":  {sites: "LLLTTT", policy: Policy{Follow: true}, ill: ill{6: up}, busiest: "T", want: ids{1, 2, 3}},
		"not to a site of edges":            {sites: "LVT", busiest: "home", want: ids{1, 2, 3}},
		"not when fixed":                    {sites: "LLLTTT", policy: Policy{Site: "L"}, busiest: "T", want: ids{1, 2, 3}},
		"a spread one sends a single voter": {sites: "LVTSSS", busiest: "S", want: ids{1, 2, 4}},
		"unless it has one there":           {sites: "LVTTT", busiest: "T", want: ids{1, 2, 3}},
	} {
		t.Run(name, func(t *testing.T) {
			p := onPaper(t, c.sites)
			p.must(revision(p.epoch, ident.Top, c.policy))
			for _, id := range c.leaving {
				p.must(departure(p.epoch, id, true))
			}
			p.ill, p.resting = c.ill, map[GroupID]bool{ident.Top: c.resting}
			if c.actual != nil {
				p.lagging = map[GroupID][]ident.Node{ident.Top: c.actual}
			}
			if c.busiest != "" {
				p.busiest = map[GroupID]string{ident.Top: c.busiest}
			}
			if steps := p.converge(); steps > 1 {
				t.Errorf("it took %d epochs", steps)
			}
			p.expect(ident.Top, c.want...)
		})
	}
}

func TestNewNodesTakeTheirShare(t *testing.T) {
	p := onPaper(t, "LVT")
	for range 35 {
		p.must(creation(p.epoch, Policy{}))
	}
	p.join("LVTLVTSSS")
	steps := p.converge()
	for _, s := range survey(p.epoch, p.ill).core {
		if s.load < 8 || s.load > 10 {
			t.Errorf("node %d votes for %d containers, and its share is 9", s.id, s.load)
		}
	}
	if steps > 36 {
		t.Errorf("36 containers took %d moves", steps)
	}
	t.Log(steps, "moves, into", len(p.epoch.Subquorums), "subquorums")
}

// Whatever happens, each plan is safe and they come to an end (see converge).
// Once all nodes are well, nothing is left wanting.
func TestPlannerConverges(t *testing.T) {
	bubble.Serial(t)
	for seed := range 20 * *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng, p := rand.New(rand.NewPCG(seed, 0)), onPaper(t, "L")
			sites := "LVTSPQ"[:1+rng.IntN(6)]
			site := func() string { return string(sites[rng.IntN(len(sites))]) }
			p.busiest = map[GroupID]string{}
			for range 100 {
				e := p.epoch
				node, container := e.Nodes[rng.IntN(len(e.Nodes))].ID, e.Containers[rng.IntN(len(e.Containers))].ID
				policy := []Policy{{}, {}, {Site: site()}, {Follow: true}}[rng.IntN(4)]
				policy.Voters = []uint8{0, 3, 5}[rng.IntN(3)]
				switch n := rng.IntN(12); n {
				case 0, 1:
					p.join(site())
				case 2, 3:
					p.ill[node] = health(rng.IntN(4))
				case 4:
					clear(p.ill)
				case 5:
					p.busiest[container] = site()
				default: // a refusal is as good as any other outcome
					_ = p.try([]request{
						creation(e, policy), creation(e, policy), revision(e, container, policy),
						departure(e, node, rng.IntN(3) > 0), expulsion(e, node), removal(container),
					}[n-6])
				}
				if p.checkSound(); rng.IntN(3) == 0 {
					p.converge()
				}
			}

			clear(p.ill)
			p.converge()
			l := survey(p.epoch, p.ill)
			for _, q := range l.Subquorums {
				voters, ideal := l.roster(q.Voters), l.choose(q.Placement, nil, steady)
				short := len(voters) < len(ideal) && ideal.survives() >= voters.survives()
				crowded := len(voters) == len(ideal) && voters.crowding(q.Placement) > ideal.crowding(q.Placement)
				if short || crowded || slices.ContainsFunc(voters, unwanted) {
					t.Errorf("subquorum %+v could have %s", q, ideal)
				}
			}
		})
	}
}

// The planner is slowest when it must look at everything to find nothing to do.
func BenchmarkPlanner(b *testing.B) {
	for name, sites := range map[string]string{"15 sites": strings.Repeat("abcdefghijklmno", 7), "2 sites": strings.Repeat("aab", 35)} {
		b.Run(name, func(b *testing.B) {
			p := onPaper(b, sites)
			for len(p.epoch.Containers) < maxContainers {
				p.cluster, _, _ = p.after(creation(p.epoch, Policy{}))
			}
			for _, c := range p.epoch.Containers { // at worst, each has a subquorum to itself
				q, _ := p.epoch.Subquorum(c.Subquorum)
				q.Placement.Site = p.epoch.Nodes[q.Voters[0]-1].Site
				p.epoch.LastSubquorum++
				q.ID = p.epoch.LastSubquorum
				p.epoch.Subquorums = append(p.epoch.Subquorums, q)
				p.epoch.Containers[c.ID-1].Subquorum = q.ID
			}
			p.epoch.Subquorums = p.epoch.Subquorums[len(p.epoch.Subquorums)-maxContainers:]
			p.converge()
			for b.Loop() {
				nextPlan(p.epoch, p.outlook)
			}
		})
	}
}
