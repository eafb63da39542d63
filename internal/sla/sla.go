// Package sla holds consistency-based service level agreements, after Pileus
// (SOSP 2013): how they are written, which way of reading promises the most
// under one, and what a read delivered. It has no clock and does no I/O.
package sla

import (
	"errors"
	"fmt"
	"math"
	"time"
)

// maxSubs is as many demands as one request can carry.
const maxSubs = 8

// Consistency is what a read guarantees. One that is not negative is a bound
// on staleness, so Strong is the bound of zero.
type Consistency int64

// The guarantees that take no argument.
const (
	Strong Consistency = -iota
	Causal
	ReadMyWrites
	Monotonic
	Eventual
)

// Bounded guarantees every write that committed more than staleness ago.
func Bounded(staleness time.Duration) Consistency { return Consistency(max(staleness, 0)) }

// Bound returns the staleness that c allows, if c is Strong or Bounded.
func (c Consistency) Bound() (staleness time.Duration, ok bool) {
	return time.Duration(max(c, 0)), c >= 0
}

// Sub is one acceptable outcome of a read, and what it is worth.
type Sub struct {
	Consistency Consistency
	Latency     time.Duration // zero for any
	Utility     float64
}

// Limit returns the longest that a read may take.
func (s Sub) Limit() time.Duration {
	if s.Latency == 0 {
		return Forever
	}
	return s.Latency
}

// SLA is a list of outcomes, best first. An index into it is a rank.
type SLA []Sub

// Check says what is wrong with an SLA. The other methods need one that passes.
func (s SLA) Check() error {
	if len(s) == 0 || len(s) > maxSubs {
		return fmt.Errorf("an SLA has from 1 to %d choices, not %d", maxSubs, len(s))
	}
	for rank, sub := range s {
		switch {
		case sub.Consistency < Eventual:
			return errors.New("an SLA names an unknown consistency")
		case sub.Latency < 0:
			return fmt.Errorf("the latency of %v is negative", sub)
		case !(sub.Utility >= 0) || math.IsInf(sub.Utility, 0):
			return fmt.Errorf("the utility of %v must be a number, zero or more", sub)
		case rank > 0 && sub.Utility > s[rank-1].Utility:
			return fmt.Errorf("%v is worth more than %v before it: put the best choice first", sub, s[rank-1])
		}
	}
	return nil
}

// Limit returns the time after which no outcome is left.
func (s SLA) Limit() (limit time.Duration) {
	for _, sub := range s {
		limit = max(limit, sub.Limit())
	}
	return limit
}

// Met returns the best rank that a read met, given how long it took and which
// guarantees its answer holds. That may be better than the rank it aimed at.
func (s SLA) Met(took time.Duration, holds func(Consistency) bool) (rank int, ok bool) {
	for rank, sub := range s {
		if took <= sub.Limit() && holds(sub.Consistency) {
			return rank, true
		}
	}
	return 0, false
}
