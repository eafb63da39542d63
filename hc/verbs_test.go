package hc

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestPolicies(t *testing.T) {
	for _, c := range []struct {
		sites   string
		down    []ident.Node
		policy  Policy
		voters  []ident.Node
		refusal string
	}{
		{sites: "L", voters: []ident.Node{1}},
		{sites: "LL", policy: Policy{Site: "L"}, voters: []ident.Node{1, 2}},
		{sites: "LLLVVVTTT", voters: []ident.Node{2, 5, 8}},
		{sites: "LLLVVVTTT", down: []ident.Node{2}, voters: []ident.Node{3, 5, 8}},
		{sites: "LLLVT", down: []ident.Node{5}, voters: []ident.Node{2, 4, 5}},
		{sites: "LLLVVVTTT", policy: Policy{Voters: 5}, voters: []ident.Node{2, 3, 5, 6, 8}},
		{sites: "LLLVVVTTT", policy: Policy{Site: "T"}, voters: []ident.Node{7, 8, 9}},
		{sites: "LLLVVVV", policy: Policy{Follow: true}, voters: []ident.Node{1, 2, 3}},
		{sites: "LVVV", policy: Policy{Follow: true}, voters: []ident.Node{2, 3, 4}},
		{sites: "LVT", policy: Policy{Site: "X"}, refusal: `unknown site "X": the sites with core nodes are ["L" "T" "V"]`},
		{sites: "LVT", policy: Policy{Site: "L"}, refusal: "has 1 of the 3"},
		{sites: "LVT", policy: Policy{Follow: true}, refusal: "has 1 of the 3"},
		{sites: "LLLL", policy: Policy{Site: "L", Voters: 5}, refusal: "has 4 of the 5"},
		{sites: "LVT", policy: Policy{Voters: 5}, refusal: "has 3 core nodes"},
		{sites: "LVTL", policy: Policy{Voters: 4}, refusal: "ask for 3 or 5"},
		{sites: "LLL", policy: Policy{Site: "L", Follow: true}, refusal: "one of the two"},
		{sites: "LLLVVV", down: []ident.Node{4, 5}, policy: Policy{Site: "V"}, refusal: "too few of its voters"},
	} {
		t.Run(fmt.Sprint(c.sites, c.down, c.policy), func(t *testing.T) {
			p := onPaper(t, c.sites)
			for _, id := range c.down {
				p.ill[id] = down
			}
			err := p.try(creation(p.epoch, c.policy))
			if (err != nil) != (c.refusal != "") || err != nil && (!errors.Is(err, ErrPlacement) || !strings.Contains(err.Error(), c.refusal)) {
				t.Fatalf("got %v, want %q", err, c.refusal)
			}
			p.expect(2, c.voters...)
			p.checkSound()
			if err := p.try(revision(p.epoch, ident.Top, c.policy)); (err != nil) != (c.refusal != "") {
				t.Errorf("as a new policy: %v", err)
			}
			p.checkSound()
		})
	}
}

func TestOnlyANewPlacementMoves(t *testing.T) {
	p := onPaper(t, "LLLVVV")
	p.must(creation(p.epoch, Policy{Site: "L"}))
	for _, step := range []struct {
		policy     Policy
		generation uint64
	}{{Policy{Site: "V"}, 1}, {Policy{Site: "V", AutoFailover: true}, 1}, {Policy{Follow: true}, 1}, {Policy{}, 2}, {Policy{Voters: 5}, 3}} {
		p.must(revision(p.epoch, 2, step.policy))
		p.checkSound()
		if c, _ := p.epoch.Container(2); c.Policy != step.policy || c.Generation != step.generation || !slices.Equal(c.Founders, []ident.Node{1, 2, 3}) {
			t.Errorf("after %+v: %+v", step.policy, c)
		}
	}
}

func TestContainersShareSubquorumsOnceNodesAreBusy(t *testing.T) {
	p := onPaper(t, "LLLVVVTTT")
	for range 29 {
		p.must(creation(p.epoch, Policy{}))
	}
	if steps := p.converge(); steps > 0 || len(p.epoch.Subquorums) != 3 || len(p.epoch.Spares()) > 0 {
		t.Errorf("%d plans, and subquorums %v", steps, p.epoch.Subquorums)
	}
	for id := range GroupID(29) {
		p.must(removal(id + 2))
	}
	if len(p.epoch.Subquorums) != 1 || !slices.Equal(p.epoch.Spares(), []ident.Node{2, 3, 5, 6, 8, 9}) {
		t.Errorf("subquorums %v, spares %v", p.epoch.Subquorums, p.epoch.Spares())
	}
}

func TestLateRepeatsChangeNothing(t *testing.T) {
	p := onPaper(t, "LLLVVVV")
	var past []request
	do := func(r request) {
		t.Helper()
		number := p.epoch.Number + 1
		past = append(past, p.must(r))
		for _, late := range past {
			if _ = p.try(late); p.epoch.Number != number {
				t.Fatalf("epoch %d, want %d: %s", p.epoch.Number, number, p.epoch.Reason)
			}
		}
	}
	do(creation(p.epoch, Policy{Site: "L"}))
	for _, site := range []string{"V", "L", "V"} {
		do(revision(p.epoch, 2, Policy{Site: site}))
	}
	do(removal(2))
	do(creation(p.epoch, Policy{}))
	do(request{verb: verbPlan, revised: p.epoch.Number, plan: plan{subquorum: 1, voters: []ident.Node{1, 2, 5}}})
	do(request{verb: verbPlan, revised: p.epoch.Number, plan: plan{subquorum: 1, voters: []ident.Node{1, 2, 4}}})
	do(departure(p.epoch, 7, true))
	calledOff := expulsion(p.epoch, 7)
	do(departure(p.epoch, 7, false))
	past = append(past, calledOff)
	do(departure(p.epoch, 7, true))
	do(expulsion(p.epoch, 7))

	p.join("T")
	if e := p.epoch; !e.Expelled(7) || e.Expelled(8) || e.Expelled(9) || e.LastNode != 8 || !e.Removed(2) || e.Removed(3) || e.Removed(4) {
		t.Errorf("epoch %+v", e)
	}
}

func TestRefusals(t *testing.T) {
	p := onPaper(t, "LLL")
	p.must(creation(p.epoch, Policy{Site: "L"}))
	refused := func(r request, want string) {
		t.Helper()
		if err := p.try(r); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	refused(removal(ident.Top), errRemoveTop.Error())
	refused(removal(3), ErrNoContainer.Error())
	refused(revision(p.epoch, 3, Policy{}), ErrNoContainer.Error())
	refused(request{verb: verbCreate, container: Container{ID: 3}}, errNoKey.Error())
	refused(request{verb: verbCreate, container: Container{ID: 3, Key: [16]byte{9}}}, errGenesis.Error())
	refused(departure(p.epoch, 4, true), ErrNoNode.Error())
	refused(expulsion(p.epoch, 4), ErrNoNode.Error())
	refused(expulsion(p.epoch, 3), ErrNotLeaving.Error())
	p.ill[2] = down
	refused(departure(p.epoch, 3, true), "only 1 of the other 2")
	p.must(departure(p.epoch, 2, true))
	refused(expulsion(p.epoch, 2), ErrStillVotes.Error())
	p.must(departure(p.epoch, 3, true))
	refused(departure(p.epoch, 1, true), errLastCore.Error())
	p.expect(rootQuorum, 1)

	p.converge()
	p.must(expulsion(p.epoch, 3))
	refused(request{verb: verbAdmit, node: Node{Name: "n3"}}, ErrInvitationUsed.Error())
	p.join("V")
	refused(departure(p.epoch, 1, true), "where container 2 is kept")

	number := p.epoch.Number
	for _, bad := range []plan{
		{subquorum: 1}, {subquorum: 1, voters: []ident.Node{3}}, {subquorum: 1, voters: []ident.Node{1, 1}},
		{subquorum: 9, voters: []ident.Node{1}}, {container: 9, voters: []ident.Node{1}},
	} {
		if p.must(request{verb: verbPlan, revised: number, plan: bad}); p.epoch.Number != number {
			t.Fatalf("carried out %+v", bad)
		}
	}
	p.epoch.Containers[0].Generation = maxGenerations - 1
	refused(revision(p.epoch, ident.Top, Policy{Site: "V"}), errNoMoreMoves.Error())
	p.epoch.LastContainer = ident.LastContainer
	refused(creation(p.epoch, Policy{}), errNoMoreContainerIDs.Error())
}

func TestRootStateFitsAtTheLimits(t *testing.T) {
	const big = math.MaxUint64
	label, voters := strings.Repeat("x", maxLabelBytes), slices.Repeat([]ident.Node{ident.Last}, maxVoters)
	s := cluster{
		epoch: Epoch{
			Nodes:      slices.Repeat([]Node{{ID: ident.Last, Name: label, Site: label, Addr: label, Revised: big}}, maxNodes),
			Subquorums: slices.Repeat([]Subquorum{{ID: big, Voters: voters, Placement: Placement{Site: label}}}, maxContainers),
			Containers: slices.Repeat([]Container{{
				ID: ident.LastContainer, Subquorum: big, Generation: big, Revised: big,
				Genesis: make([]byte, MaxGenesisBytes), Founders: voters, Policy: Policy{Site: label},
			}}, maxContainers),
		}.next(strings.Repeat("x", 2*maxReasonBytes)),
		invitations: slices.Repeat([]invitation{{expires: noon}}, maxInvitations),
	}
	for range 2 * keptChanges {
		s.record(noon)
	}
	if size := len(codec.Encode(s.fields)); size > maxValueBytes || len(s.history) != keptChanges {
		t.Errorf("%d bytes, with %d changes", size, len(s.history))
	}
	if _, _, err := s.after(creation(s.epoch, Policy{})); !errors.Is(err, errTooManyContainers) {
		t.Errorf("got %v", err)
	}
	if _, _, err := s.after(request{verb: verbAdmit, node: Node{Name: "a"}}); !errors.Is(err, errTooManyNodes) {
		t.Errorf("got %v", err)
	}
}

// solitude is the Network of a cluster of one, which only ever runs it.
type solitude struct{ Network }

func (solitude) Run(context.Context, Endpoint) {}

func TestContainersThroughAHost(t *testing.T) {
	cfg := Config{
		Self: ident.First, Log: memoryDB(t), State: memoryDB(t),
		Network: solitude{}, Machine: func(GroupID) Machine { return &ledger{} },
	}
	check(t, Found(cfg.Log, cfg.State, Node{Name: "n1"}, []byte("genesis")))
	h, err := Open(cfg)
	check(t, err)
	ctx, stop := context.WithCancel(t.Context())
	ended := make(chan error)
	go func() { ended <- h.Run(ctx) }()
	defer func() {
		stop()
		check(t, <-ended)
	}()

	genesis := func(id GroupID) []byte { return fmt.Append(nil, "genesis of ", id) }
	made := make(chan Container)
	for i := range 8 { // each key twice, and all at once
		go func() {
			c, err := h.CreateContainer(ctx, [16]byte{1, byte(i / 2)}, Policy{}, genesis)
			if err != nil || h.Group(c.ID) == nil || !slices.Equal(c.Genesis, genesis(c.ID)) || int(c.Key[1]) != i/2 {
				t.Errorf("created %+v, %v", c, err)
			}
			made <- c
		}()
	}
	for range 8 {
		<-made
	}
	read, _ := h.Epoch().Container(2)
	for range 2 {
		check(t, h.SetPolicy(ctx, read, Policy{AutoFailover: true}))
		check(t, h.RemoveContainer(ctx, 3))
	}
	if err := h.SetPolicy(ctx, read, Policy{Retention: "all:1h"}); !errors.Is(err, ErrOvertaken) {
		t.Errorf("a change to a policy that is out of date gave %v", err)
	}
	e, history := h.Epoch(), h.History()
	if len(e.Containers) != 4 || e.LastContainer != 5 || !e.Containers[1].Policy.AutoFailover {
		t.Errorf("epoch %+v", e)
	}
	if last := history[len(history)-1]; len(history) != 7 || last.Epoch != 7 || last.Reason != "container 3 was removed" || last.Time.Before(history[0].Time) {
		t.Errorf("history %+v", history)
	}
	if err := h.SetLeaving(ctx, ident.First, true); !errors.Is(err, errLastCore) {
		t.Errorf("got %v", err)
	}
}

func TestEdgesMayNotAsk(t *testing.T) {
	h, ctx := &Host{edge: true}, context.Background()
	_, err := h.CreateContainer(ctx, [16]byte{1}, Policy{}, nil)
	for _, err := range []error{err, h.SetPolicy(ctx, Container{ID: 1}, Policy{}), h.RemoveContainer(ctx, 2), h.SetLeaving(ctx, 1, true), h.Expel(ctx, 1)} {
		if !errors.Is(err, errEdge) {
			t.Errorf("got %v", err)
		}
	}
}
