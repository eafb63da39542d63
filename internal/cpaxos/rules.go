package cpaxos

import "cmp"

// This file is the protocol of one slot. It has no I/O and no clock.

// ballot numbers an attempt to choose a value. The zero ballot is below all attempts.
type ballot struct {
	round uint64
	by    uint64 // random, so that a classic ballot has one proposer and one value
}

// fastBallot is the first, and is open to every proposer without a promise.
var fastBallot = ballot{round: 1}

func (b ballot) compare(o ballot) int {
	return cmp.Or(cmp.Compare(b.round, o.round), cmp.Compare(b.by, o.by))
}

// digest names a proposal by its content.
type digest [32]byte

// state is what an acceptor remembers of the latest slot that a register has served.
type state struct {
	slot     uint64
	promised ballot
	accepted ballot
	vote     digest // what it accepted
}

func (s state) voted() bool { return s.accepted != ballot{} }

// compare orders the states of one register. Every rule moves it forward, so no
// state comes twice, and a write that expects an old one fails however late it is.
func (s state) compare(o state) int {
	return cmp.Or(cmp.Compare(s.slot, o.slot), s.promised.compare(o.promised), s.accepted.compare(o.accepted))
}

// in returns the state as it bears on a slot: one from an earlier slot is blank.
func (s state) in(slot uint64) state {
	if s.slot < slot {
		return state{slot: slot}
	}
	return s
}

// A rule is what an acceptor does with a request: it takes a new state, or refuses.
// One that has gone on to a later slot has forgotten this one, and always refuses.
type rule func(state) (next state, ok bool)

// promise binds an acceptor to refuse lower ballots. It keeps its vote.
func promise(slot uint64, b ballot) rule {
	return func(s state) (state, bool) {
		s = s.in(slot)
		ok := s.slot == slot && s.promised.compare(b) < 0
		s.promised = b
		return s, ok
	}
}

// accept has an acceptor vote, at most once in a ballot.
func accept(slot uint64, b ballot, d digest) rule {
	return func(s state) (state, bool) {
		s = s.in(slot)
		ok := s.slot == slot && s.promised.compare(b) <= 0 && s.accepted != b
		return state{slot: slot, promised: b, accepted: b, vote: d}, ok
	}
}

// quorums are such that any two meet, and any two fast ones meet inside any majority.
type quorums struct{ all, majority, fast int }

func quorumsOf(n int) quorums { return quorums{all: n, majority: n/2 + 1, fast: (3*n + 3) / 4} }

// tally is what a client has heard from the acceptors of a slot. They may all have
// moved on since, so it concludes only what stays true.
type tally struct {
	quorums
	slot   uint64
	states [maxBuckets]state // by place; zero for one that was not heard
}

func (t *tally) hear(place int, s state) {
	if s = s.in(t.slot); s.compare(t.states[place]) > 0 {
		t.states[place] = s
	}
}

func (t *tally) count(match func(state) bool) (n int) {
	for _, s := range t.states {
		if s.slot == t.slot && match(s) {
			n++
		}
	}
	return n
}

func (t *tally) heard() int { return t.count(func(state) bool { return true }) }

func (t *tally) votesLike(s state) int {
	return t.count(func(o state) bool { return o.accepted == s.accepted && o.vote == s.vote })
}

// latest is the highest slot that a register has served. Nobody begins a slot
// before those below it are chosen.
func (t *tally) latest() uint64 {
	slot := t.slot
	for _, s := range t.states {
		slot = max(slot, s.slot)
	}
	return slot
}

// passed reports that the slot was chosen long ago, and only its mark can say how.
func (t *tally) passed() bool { return t.latest() > t.slot }

// chosen returns the value for which a quorum has voted in one ballot.
func (t *tally) chosen() (digest, bool) {
	for _, s := range t.states {
		need := t.majority
		if s.accepted == fastBallot {
			need = t.fast
		}
		if s.voted() && t.votesLike(s) >= need {
			return s.vote, true
		}
	}
	return digest{}, false
}

// leader returns a state with the highest vote, and among fast votes the commonest.
func (t *tally) leader() (best state) {
	for _, s := range t.states {
		if s.slot == t.slot && cmp.Or(s.accepted.compare(best.accepted), t.votesLike(s)-t.votesLike(best)) > 0 {
			best = s
		}
	}
	return best
}

// candidate returns the one value that may have been chosen before a majority was
// heard, if there is any.
//
// A chosen value has a vote in every majority. The proposer of a classic ballot
// followed this same rule, so the highest such vote speaks for all lower ballots.
// A fast value needs its quorum even if all who were not heard voted for it, and
// the quorums' sizes leave room for only one such.
func (t *tally) candidate() (digest, bool) {
	s := t.leader()
	if s.accepted == fastBallot {
		return s.vote, t.votesLike(s)+t.all-t.heard() >= t.fast
	}
	return s.vote, s.voted()
}

// open reports that nothing had been chosen when the first acceptor was asked.
// It holds only of a tally with no state from before then.
func (t *tally) open() bool {
	if t.heard() < t.majority || t.passed() {
		return false
	}
	_, maybe := t.candidate()
	return !maybe || t.count(func(s state) bool { return !s.voted() }) >= t.majority
}

// promisedTo returns the states of those that promised a ballot, and whether they
// are a majority. Only those are bound: the others may yet vote in lower ballots.
func (t *tally) promisedTo(b ballot) (tally, bool) {
	bound := tally{quorums: t.quorums, slot: t.slot}
	for place, s := range t.states {
		if s.slot == t.slot && s.promised == b {
			bound.states[place] = s
		}
	}
	return bound, bound.heard() >= t.majority
}

// highest returns the highest ballot that has begun.
func (t *tally) highest() (b ballot) {
	for _, s := range t.states {
		if s.slot == t.slot && s.promised.compare(b) > 0 {
			b = s.promised
		}
	}
	return b
}

// nextBallot returns a classic ballot above all that were heard of.
func (t *tally) nextBallot(by uint64) ballot {
	return ballot{round: max(t.highest().round, fastBallot.round) + 1, by: by}
}
