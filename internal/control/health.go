package control

// Health is the one thing that a user most needs to know.
type Health struct {
	Level Level `json:"level"`
	// Summary is a sentence for people. Its wording may change.
	Summary string `json:"summary"`
}

// Level is how much attention a node needs.
type Level string

// The levels, from the best.
const (
	OK      Level = "ok"
	Notice  Level = "notice"  // all works as it was set up to, and there is something to know
	Warning Level = "warning" // data is less safe than it was set up to be
	Danger  Level = "danger"  // data is lost, or calls fail
)
