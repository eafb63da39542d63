package cpaxos

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

func TestQuorumsMeet(t *testing.T) {
	for n, fast := range map[int]int{1: 1, 3: 3, 5: 4} {
		q := quorumsOf(n)
		if q.fast != fast || 2*q.majority <= n || 2*q.fast+q.majority <= 2*n {
			t.Errorf("the quorums of %d are %+v", n, q)
		}
	}
}

// TestRulesChooseOneValue has requests reach acceptors in any order, any number of
// times. An observer who forgets nothing says what has been chosen.
func TestRulesChooseOneValue(t *testing.T) {
	for seed := range uint64(1500) {
		if err := playSlot(rand.New(rand.NewPCG(seed, 0)), quorumsOf(3+2*int(seed%2))); err != nil {
			t.Fatalf("seed %d: %v", seed, err)
		}
	}
}

func playSlot(random *rand.Rand, q quorums) error {
	const slot, steps = 1, 90
	type player struct {
		tally
		own       digest
		ballot    ballot // for which it collects promises
		request   rule   // nil for a reader
		wasChosen bool   // when a reader began
	}
	var (
		acceptors [maxBuckets]state
		votes     = map[state]int{}
		chosen    digest
		requests  []rule
		players   [4]player
	)
	send := func(p *player, r rule) { p.request, requests = r, append(requests, r) }
	deliver := func(place int, r rule) error {
		next, ok := r(acceptors[place])
		if !ok {
			return nil
		}
		if next.compare(acceptors[place]) <= 0 {
			return fmt.Errorf("a register went from %v back to %v", acceptors[place], next)
		}
		isVote := next.slot == slot && next.accepted != acceptors[place].accepted
		if acceptors[place] = next; !isVote {
			return nil
		}
		if votes[next]++; votes[next] == q.fast || votes[next] == q.majority && next.accepted != fastBallot {
			if chosen != (digest{}) && chosen != next.vote {
				return fmt.Errorf("both %d and %d were chosen", chosen[0], next.vote[0])
			}
			chosen = next.vote
		}
		return nil
	}
	begin := func(p *player, step int) {
		next := p.nextBallot(random.Uint64())
		*p = player{tally: tally{quorums: q, slot: slot}, own: digest{byte(step + 1)}, wasChosen: chosen != digest{}}
		switch kind := random.IntN(4); {
		case kind == 0:
		case step < 20:
			send(p, accept(slot, fastBallot, p.own))
		default:
			p.ballot = next
			send(p, promise(slot, next))
		}
	}

	for step := range steps {
		p, place := &players[random.IntN(len(players))], random.IntN(q.all)
		if p.slot == 0 || random.IntN(10) == 0 {
			begin(p, step)
		}
		request := p.request
		switch dice := random.IntN(20); {
		case dice < 2 && len(requests) > 0:
			request = requests[random.IntN(len(requests))]
		case dice == 2 && chosen != digest{}:
			request = promise(slot+ringSlots, ballot{round: 2})
		}
		if request != nil {
			if err := deliver(place, request); err != nil {
				return err
			}
		}
		p.hear(place, acceptors[place])
		if d, ok := p.chosen(); ok && d != chosen {
			return fmt.Errorf("%d was learnt, and %d is chosen", d[0], chosen[0])
		}
		if p.wasChosen && p.open() {
			return fmt.Errorf("a chosen slot looks open: %v", p.states)
		}
		if bound, ok := p.promisedTo(p.ballot); ok && p.ballot != (ballot{}) {
			d, forced := bound.candidate()
			if !forced {
				d = p.own
			}
			send(p, accept(slot, p.ballot, d))
			p.ballot = ballot{}
		}
	}
	return nil
}

func TestOnlyThoseWhoPromisedAreBelieved(t *testing.T) {
	mine, vote := ballot{2, 1}, state{slot: 1, promised: ballot{2, 1}, accepted: fastBallot, vote: digest{1}}
	// The third has promised nothing, and may yet complete the fast quorum.
	heard := tally{quorums: quorumsOf(3), slot: 1, states: [maxBuckets]state{vote, vote, {slot: 1}}}
	bound, ok := heard.promisedTo(mine)
	if d, forced := bound.candidate(); !ok || !forced || d != vote.vote {
		t.Errorf("promised %v, forced %v, to %d", ok, forced, d[0])
	}
}
