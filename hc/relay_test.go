package hc

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"go.etcd.io/raft/v3"
	"go.etcd.io/raft/v3/raftpb"

	"github.com/fluidfs/fluidfs/internal/bubble"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

var massacres = flag.Uint64("massacres", 2, "how many clusters TestEpochCommitsWithAnyMinorityDead runs")

// rootLeader returns nil if none of the living leads.
func (p *planet) rootLeader() *station {
	if i := slices.IndexFunc(p.nodes, func(s *station) bool { return !s.dead && s.host.root.role == raft.StateLeader }); i >= 0 {
		return p.nodes[i]
	}
	return nil
}

// proposeEpoch has the leader, if there is one, ask for a new address.
func (p *planet) proposeEpoch() {
	if s := p.rootLeader(); s != nil {
		self, _ := s.host.epoch.Node(s.ID)
		r := request{verb: verbSetAddr, oldAddr: self.Addr, node: Node{ID: s.ID, Addr: fmt.Sprint("after ", s.host.epoch.Number)}}
		s.host.root.Propose(codec.Encode(r.fields))
	}
}

// commitEpoch returns how long it took for all the living to learn of a new one.
func (p *planet) commitEpoch(limit time.Duration) time.Duration {
	p.t.Helper()
	var newest uint64
	for _, s := range p.nodes {
		newest = max(newest, s.host.epoch.Number)
	}
	var asked *station
	return p.until("an epoch commits", limit, func() bool {
		if s := p.rootLeader(); s != asked && s != nil && s.host.root.applied.index == s.host.root.last {
			asked = s
			p.proposeEpoch()
		}
		return p.all(func(s *station) bool { return s.host.epoch.Number > newest })
	})
}

func (p *planet) delegates() (delegates []*station) {
	for _, id := range slices.Sorted(maps.Values(p.rootLeader().host.Delegates())) {
		delegates = append(delegates, p.node(id))
	}
	return delegates
}

// wideTraffic returns what crosses the wide area while something happens.
func (p *planet) wideTraffic(during func()) volume {
	p.wide = volume{}
	during()
	return p.wide
}

func TestEpochCommitsWithAnyMinorityDead(t *testing.T) {
	bubble.Serial(t)
	for seed := range *massacres {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			inhabit(t, seed, geography{sites: 15, perSite: 7}, func(t *testing.T, p *planet) {
				leader, victims, spared := p.rootLeader(), p.delegates(), seed%3 == 0
				if len(victims) != 14 {
					t.Fatalf("%d sites have a delegate", len(victims))
				}
				if !spared {
					victims = append(victims, leader)
				}
				if seed%3 == 1 { // it dies with an entry that only the nearest have
					p.lose = func(from, to *station) bool { return from == leader && from.delay(to) > 30*time.Millisecond }
					p.proposeEpoch()
					p.run(50 * time.Millisecond)
				}
				for _, i := range p.rng.Perm(len(p.nodes)) {
					if s := p.nodes[i]; len(victims) < 52 && s != leader && !slices.Contains(victims, s) {
						victims = append(victims, s)
					}
				}
				for _, s := range victims {
					s.dead, s.haunts = true, seed%2 == 0
				}
				p.candidates = 0
				t.Logf("all 53 had a new epoch after %v", p.commitEpoch(time.Minute))
				if spared && (p.rootLeader() != leader || p.candidates > 0) {
					t.Error("there was a needless election")
				}
			})
		})
	}
}

func TestWideAreaTrafficGrowsWithSitesAndNotNodes(t *testing.T) {
	bubble.Serial(t)
	const window = 2 * time.Second
	loads := []struct {
		name string
		run  func(*planet)
	}{
		{"idle", func(p *planet) { p.run(window) }},
		{"two epochs", func(p *planet) {
			for range 2 {
				p.proposeEpoch()
				p.run(window / 2)
			}
		}},
		{"a barrier on every node in every tick", func(p *planet) {
			rounds := map[*station]uint64{}
			for end := p.now + window; p.now < end; p.step() {
				for _, s := range p.nodes {
					if p.now%tickInterval == time.Duration(s.ID)*7*instant%tickInterval {
						if round := s.host.root.startBarrier(); rounds[s] == 0 {
							rounds[s] = round
						}
					}
				}
			}
			if !p.all(func(s *station) bool { return s.host.root.reads.covered >= rounds[s] }) {
				p.t.Error("a barrier is still waiting")
			}
		}},
	}
	measure := func(l geography) (seen []volume) {
		inhabit(t, 1, l, func(t *testing.T, p *planet) {
			before := p.rootLeader().host.epoch.Number
			for _, load := range loads {
				seen = append(seen, p.wideTraffic(func() { load.run(p) }))
				t.Logf("%v, %v of %s: %+v", l, window, load.name, seen[len(seen)-1])
			}
			if !p.all(func(s *station) bool { return s.host.epoch.Number == before+2 }) {
				t.Error("the epochs did not commit")
			}
		})
		return seen
	}
	many, few := scaled(8, 15), scaled(3, 5)
	full, fewNodes, fewSites := measure(geography{sites: many, perSite: 7}), measure(geography{sites: many, perSite: 3}), measure(geography{sites: few, perSite: 7})
	for i, load := range loads {
		within := func(what string, a, b int, low, high float64) {
			if ratio := float64(a) / float64(b); ratio < low || ratio > high {
				t.Errorf("%s: %s by %.2f, want %v to %v", load.name, what, ratio, low, high)
			}
		}
		// A bundle names each of its members in a byte, and a delegate's tick may
		// cut one in two.
		within("7/3 of the nodes multiply messages", full[i].messages, fewNodes[i].messages, 0.85, 1.15)
		within("7/3 of the nodes multiply bytes", full[i].bytes, fewNodes[i].bytes, 0.9, 1.3)
		within("7/2 of the remote sites multiply messages", full[i].messages, fewSites[i].messages, 2.8, 4.2)
		within("7/2 of the remote sites multiply bytes", full[i].bytes, fewSites[i].bytes, 2.8, 4.2)
	}
}

// Every delegate fails at once, while Distance says that all is well.
func TestQuietDelegatesAreReplacedWithoutAnElection(t *testing.T) {
	for name, lost := range map[string]func(delegate, from, to *station) bool{
		"silent":             func(d, from, to *station) bool { return from == d || to == d },
		"deaf to the leader": func(d, from, to *station) bool { return to == d && from.site != d.site },
		"mute to the leader": func(d, from, to *station) bool { return from == d && to.site != d.site },
		"deaf to its site":   func(d, from, to *station) bool { return to == d && from.site == d.site },
		"mute to its site":   func(d, from, to *station) bool { return from == d && to.site == d.site },
	} {
		t.Run(name, func(t *testing.T) {
			inhabit(t, 1, geography{sites: 8, perSite: 3}, func(t *testing.T, p *planet) {
				leader, old := p.rootLeader(), p.delegates()
				p.lose = func(from, to *station) bool {
					return slices.ContainsFunc(old, func(d *station) bool { return lost(d, from, to) })
				}
				epoch, term := leader.host.epoch.Number, leader.host.root.vote.term
				p.proposeEpoch()
				for range 3 * time.Second / tickInterval {
					p.run(tickInterval)
					if !p.all(func(s *station) bool { return slices.Contains(old, s) || s.host.root.route.leader == leader.ID }) {
						t.Fatal("a member lost sight of the leader")
					}
				}
				if leader.host.root.vote.term != term || !p.all(func(s *station) bool { return slices.Contains(old, s) || s.host.epoch.Number > epoch }) {
					t.Error("there was an election, or no new epoch")
				}
				heirs := p.delegates()
				if len(heirs) != len(old) || slices.ContainsFunc(heirs, func(s *station) bool { return slices.Contains(old, s) }) {
					t.Errorf("the delegates are now %v", leader.host.Delegates())
				}
				for _, d := range heirs {
					if got := d.host.Delegates()[d.Site]; got != d.ID {
						t.Errorf("delegate %d takes %d for its site's", d.ID, got)
					}
				}
			})
		})
	}
}

// A delegate neither waits for a member whose disk is stuck, nor answers for it.
func TestOnlyDurableAnswersCount(t *testing.T) {
	inhabit(t, 1, geography{sites: 3, perSite: 5}, func(t *testing.T, p *planet) {
		leader, delegates := p.rootLeader(), p.delegates()
		var stalled []*station
		for _, s := range p.nodes {
			if s.stalled = s.site != leader.site && !slices.Contains(delegates, s); s.stalled {
				stalled = append(stalled, s)
			}
		}
		epoch := leader.host.epoch.Number
		p.proposeEpoch()
		p.run(2 * time.Second)
		if leader.host.epoch.Number != epoch {
			t.Fatal("an epoch committed on 7 disks of 15")
		}
		stalled[0].stalled = false
		p.run(tickInterval + stalled[0].delay(leader) + 3*instant)
		if leader.host.epoch.Number == epoch {
			t.Fatal("the eighth answer was held for more than a tick")
		}
	})
}

func TestRelayingOutlastsLoss(t *testing.T) {
	inhabit(t, 1, geography{sites: 4, perSite: 4}, func(t *testing.T, p *planet) {
		calm := p.wideTraffic(func() { p.run(time.Second) })
		p.lose = func(_, _ *station) bool { return p.rng.IntN(5) == 0 }
		for range 10 {
			p.commitEpoch(time.Minute)
		}
		p.lose = nil
		p.run(bypassTicks*tickInterval + 2*time.Second)
		if healed := p.wideTraffic(func() { p.run(time.Second) }); 2*healed.messages > 3*calm.messages {
			t.Errorf("%d messages a second cross the wide area, and %d did before", healed.messages, calm.messages)
		}
	})
}

func TestBundlesThatAreRefused(t *testing.T) {
	inhabit(t, 1, geography{sites: 3, perSite: 3}, func(t *testing.T, p *planet) {
		const edge = 10
		h := p.node(4).host
		h.epoch = h.epoch.next("an edge joined")
		h.epoch.Nodes = append(h.epoch.Nodes, Node{ID: edge, Site: "s1", Edge: true})
		of := func(outward bool, leader, member ident.Node, m message) []byte {
			return codec.Encode((&bundle{outward: outward, leader: leader, parcels: []parcel{{[]ident.Node{member}, m.encode()}}}).fields)
		}
		beat := message{kind: kindRaft, raftType: raftpb.MsgHeartbeat, term: 99}
		answer, vote, foreign := beat, beat, beat
		answer.raftType, vote.raftType, foreign.group = raftpb.MsgHeartbeatResp, raftpb.MsgVote, ident.Top
		valid := of(true, 1, 4, beat)
		for _, c := range []struct {
			name string
			from Sender
			data []byte
		}{
			{"an edge that relays", Sender{ID: edge, Edge: true}, valid},
			{"an edge as the leader", Sender{ID: 5}, of(true, edge, 4, beat)},
			{"a message for an edge", Sender{ID: 1}, of(true, 1, edge, beat)},
			{"an edge's answer", Sender{ID: 5}, of(false, 4, edge, answer)},
			{"a message for another site", Sender{ID: 1}, of(true, 1, 7, beat)},
			{"an answer from another site", Sender{ID: 1}, of(false, 4, 7, answer)},
			{"a second relay", Sender{ID: 5}, of(true, 1, 6, beat)},
			{"a neighbour's answer", Sender{ID: 5}, of(false, 1, 6, answer)},
			{"its own message", Sender{ID: 5}, of(true, 4, 4, beat)},
			{"the wrong direction", Sender{ID: 1}, of(true, 1, 4, answer)},
			{"a call for votes", Sender{ID: 1}, of(true, 1, 4, vote)},
			{"another group", Sender{ID: 1}, of(true, 1, 4, foreign)},
			{"half a bundle", Sender{ID: 1}, valid[:len(valid)/2]},
		} {
			h.quietUntil, p.complaints = 0, nil
			clear(p.flights)
			if (endpoint{h}).Deliver(c.from, c.data); len(p.complaints) != 1 || len(p.flights) > 0 || h.root.vote.term == beat.term {
				t.Errorf("%s was let in", c.name)
			}
		}
		p.complaints = nil
		if (endpoint{h}).Deliver(Sender{ID: 1}, valid); h.root.vote.term != beat.term {
			t.Error("a sound bundle had no effect")
		}
	})
}

func TestBundleKeepsOrderAndBounds(t *testing.T) {
	var b bundle
	first, second := []byte("first"), []byte("second")
	b.add(1, second)
	b.add(2, first)
	if b.add(2, second); len(b.parcels) != 3 {
		t.Errorf("a message overtook another: %v", b.parcels)
	}
	large := make([]byte, maxMessageBytes)
	if b.add(1, large) {
		t.Error("a bundle grew too large")
	}
	b = bundle{leader: ident.Last}
	for member := ident.Last; member > 0; member-- {
		b.add(member, large[:maxMessageBytes/maxParcels])
	}
	if data := codec.Encode(b.fields); len(data) > maxBundleBytes || codec.Decode(data, b.fields) != nil {
		t.Errorf("a full bundle, of %d bytes, cannot be read", len(data))
	}
}
