package hc

import (
	"slices"

	"github.com/fluidfs/fluidfs/internal/ident"
)

const (
	// Proposals are weighed a period at a time, so that a burst, however large,
	// says no more than one proposal does.
	periodTicks = 2

	// A proposal that comes this long after its voter's last is part of a
	// trickle, and counts neither for that voter nor against any other.
	trickleTicks = 10

	// A voter's claim grows by one in a period in which it alone proposes, falls
	// by rivalWeight in one in which only others do, and holds at a share of two
	// thirds. Unless there is doubt, six proposals in a row win.
	rivalWeight  = 2
	winningClaim = 4.5

	maxDoubt   = 25
	doubtDecay = 0.995 // per period: half is left after 28 s
)

// demand is a leader's evidence of where the writers are.
//
// Among equally busy sites, one has a lucky run now and then that looks just
// like the others having stopped. So every claim that comes to nothing adds to
// the doubt that the next one has to overcome.
type demand struct {
	writers []writer
	doubt   float64
}

// writer is a voter, with the non-voters whose proposals it relays.
type writer struct {
	node      ident.Node
	busyUntil uint64 // a tick
	proposals int    // in this period
	claim     float64
}

func (d *demand) count(voter ident.Node, now uint64) {
	i := slices.IndexFunc(d.writers, func(w writer) bool { return w.node == voter })
	if i < 0 {
		d.writers = append(d.writers, writer{node: voter, busyUntil: now + trickleTicks})
		return
	}
	d.writers[i].proposals++
	d.writers[i].busyUntil = now + trickleTicks
}

// weigh ends a period, and returns the voter that ought to lead instead of
// leader, or zero.
func (d *demand) weigh(leader ident.Node, now uint64) (winner ident.Node) {
	d.doubt *= doubtDecay
	total := 0
	for _, w := range d.writers {
		total += w.proposals
	}
	for i := range d.writers {
		w := &d.writers[i]
		if total > 0 && w.node != leader {
			gain := float64(w.proposals-rivalWeight*(total-w.proposals)) / float64(total)
			claim := max(0, w.claim+gain)
			d.addDoubt(max(0, w.claim-claim))
			if w.claim = min(claim, winningClaim+d.doubt); claim >= winningClaim+d.doubt {
				winner = w.node
			}
		}
		w.proposals = 0
	}
	d.writers = slices.DeleteFunc(d.writers, func(w writer) bool { return now >= w.busyUntil })
	return winner
}

// restart forgets all claims when the lead is offered, on both sides. It makes
// the next offer harder to get, be it a retry or the way back.
func (d *demand) restart() {
	d.writers = nil
	d.addDoubt(winningClaim)
}

func (d *demand) addDoubt(doubt float64) { d.doubt = min(d.doubt+doubt, maxDoubt) }
