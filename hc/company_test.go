package hc

import (
	"context"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

func TestPatientProposalsWaitOnlyForNodesThatAreBusyToo(t *testing.T) {
	inhabit(t, 1, tiered(1, 3), func(t *testing.T, p *planet) {
		leader, g := p.leaderOf(ident.Top)
		want := leader.machines[ident.Top].commands
		a, b := p.node(leader.ID%3+1).host.Group(ident.Top), p.node((leader.ID+1)%3+1).host.Group(ident.Top)
		after := func(propose func([]byte), waiting int) {
			t.Helper()
			propose([]byte("command"))
			want++
			if p.run(2 * instant); len(g.intake.entries) != waiting {
				t.Fatalf("%d proposals wait, want %d", len(g.intake.entries), waiting)
			}
		}
		for p.now%tickInterval != leader.phase {
			p.step()
		}
		after(a.ProposePatiently, 0) // it is alone so far
		after(b.ProposePatiently, 1)
		after(b.ProposePatiently, 2)
		after(a.ProposePatiently, 0)

		after(g.ProposePatiently, 1)
		after(a.Propose, 0)

		after(a.ProposePatiently, 1)
		ctx, cancel := context.WithTimeout(t.Context(), maxLinger+time.Nanosecond)
		defer cancel()
		if check(t, leader.host.keepLingerers(ctx)); len(g.intake.entries) > 0 {
			t.Fatal("a proposal waits for too long")
		}

		p.run(2 * tickInterval)
		after(b.ProposePatiently, 0) // the others have gone quiet
		if p.run(tickInterval); !p.all(func(s *station) bool { return s.machines[ident.Top].commands == want }) {
			t.Error("not every command was applied once")
		}
	})
}
