package hc

import (
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
)

// leaderOf returns the station that leads a group, and its replica.
func (p *planet) leaderOf(id GroupID) (*station, *Group) {
	s := p.node(p.nodes[0].host.Group(id).Status().Leader)
	return s, s.host.Group(id)
}

func TestProposalsGatherWhileTheDiskIsBusyButNotForLong(t *testing.T) {
	inhabit(t, 1, tiered(1, 3), func(t *testing.T, p *planet) {
		const commands = 100
		leader, g := p.leaderOf(ident.Top)
		want := leader.machines[ident.Top].commands + commands
		leader.stalled = true
		for range commands {
			g.Propose([]byte("command"))
		}
		if len(g.intake.entries) != commands-eagerAppends {
			t.Errorf("%d proposals wait", len(g.intake.entries))
		}
		p.run(tickInterval + 5*instant)
		if !p.all(func(s *station) bool { return s == leader || s.machines[ident.Top].commands == want }) {
			t.Error("the other voters waited for the leader's disk")
		}
	})
}

func TestBusyLogIsFedAtOnceOnlyToItsUsers(t *testing.T) {
	g := tiered(2, 3)
	g.subquorums = g.subquorums[:1]
	inhabit(t, 1, g, func(t *testing.T, p *planet) {
		leader, group := p.leaderOf(ident.Top)
		far := p.node(6) // it follows through another of its site
		// lag returns how often far's state changes under load, and how far it falls behind.
		lag := func() (changes, commands int) {
			for range time.Second / instant {
				group.Propose([]byte("command"))
				before := far.machines[ident.Top].commands
				p.step()
				if far.machines[ident.Top].commands != before {
					changes++
				}
				commands = max(commands, leader.machines[ident.Top].commands-far.machines[ident.Top].commands)
			}
			return changes, commands
		}
		way := int(leader.delay(far)/instant) + 3
		lag()
		if changes, behind := lag(); changes > 10 || behind > way+2*int(group.beatTicks)*int(2*tickInterval/instant) {
			t.Errorf("an onlooker was fed %d times in a second, and fell %d commands behind", changes, behind)
		}
		far.host.Group(ident.Top).startBarrier()
		lag()
		if _, behind := lag(); behind > way {
			t.Errorf("a user fell %d commands behind, with only %d on the way", behind, way)
		}
	})
}
