package main

import "time"

// span is a stretch of time, without its end.
type span struct{ from, to time.Time }

func lasting(from time.Time, d time.Duration) span { return span{from, from.Add(d)} }
func ending(to time.Time, d time.Duration) span    { return span{to.Add(-d), to} }

func (s span) length() time.Duration  { return s.to.Sub(s.from) }
func (s span) holds(t time.Time) bool { return !t.Before(s.from) && t.Before(s.to) }

// commits are the times at which a client's writes were acknowledged, in order.
type commits []time.Time

// rate is per second.
func (c commits) rate(s span) float64 {
	count := 0
	for _, t := range c {
		if s.holds(t) {
			count++
		}
	}
	return float64(count) / s.length().Seconds()
}

// gaps returns, whole, the waits from one commit to the next that reach into s.
// A wait that never ended lasts to the end of s.
func (c commits) gaps(s span) (gaps []time.Duration) {
	last := s.from
	for _, t := range c {
		if t.After(s.from) {
			gaps = append(gaps, t.Sub(last))
		}
		if last = t; !t.Before(s.to) {
			return gaps
		}
	}
	return append(gaps, s.to.Sub(last))
}
