package demo

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/cli"
)

const welcome = `
Three sites and a laptop share one file system. Each has mounted it in
%[1]s, and all of that is removed when the demo ends.

The console: %[2]s

Try these in another terminal, after: cd %[1]s

  Write in London, read in Tokyo.
    echo hello > london/note; cat tokyo/note

  The laptop hears of a file once it has committed, and fetches it only once.
    head -c 20M /dev/urandom > london/big; fluidctl --data data/london sync
    sleep 1; time cksum laptop/big; time cksum laptop/big

  Work offline. Type "cut laptop" here, run these, then type "mend".
    echo from the plane > laptop/note; echo from the office > london/note
  Both are kept: choose one in the console, or see
    fluidctl --data data/laptop conflicts

  Lose a site. Type "cut london", and watch "link tokyo". The others carry on.
    echo still here > tokyo/news; cat virginia/news
`

const help = `
Commands:
  cut NODE [NODE]     cut a node off, or only its link to another
  mend [NODE [NODE]]  mend every link, or those
  status              show how each node is, and the links
  link [NODE]         print a new link to a node's console
  quit                stop and clean up, as Ctrl-C does
`

var errQuit = errors.New("the user has quit")

// converse takes commands until there is a reason to stop.
func (d *demo) converse(ctx context.Context) error {
	console, err := d.client(0).WebLink(ctx)
	if err != nil {
		return err
	}
	d.say(welcome+help, shellWord(d.scratch.dir), console.URL)
	for lines := readLines(ctx, d.In); ; {
		if d.Interactive {
			_, _ = io.WriteString(d.Out, "demo> ")
		}
		select {
		case line, open := <-lines:
			if !open && d.Interactive {
				d.say("") // Ctrl-D ends no line
				return nil
			} else if !open {
				lines = nil // as under nohup: a signal will end it
			} else if err := d.obey(ctx, strings.Fields(line)); errors.Is(err, errQuit) {
				return nil
			} else if err != nil {
				d.say("%s", cli.Message(err.Error()))
			}
		case err := <-d.stopped:
			return err
		case <-ctx.Done():
			return nil
		}
	}
}

// readLines closes its channel at the end of the input. One that cannot be read,
// like the terminal of a background job, only falls silent.
func readLines(ctx context.Context, in io.Reader) <-chan string {
	lines := make(chan string)
	go func() {
		scanner := bufio.NewScanner(in)
		for scanner.Scan() {
			select {
			case lines <- scanner.Text():
			case <-ctx.Done():
				return
			}
		}
		if scanner.Err() == nil {
			close(lines)
		}
	}()
	return lines
}

func (d *demo) obey(ctx context.Context, words []string) error {
	if len(words) == 0 {
		return nil
	}
	switch verb, names := words[0], words[1:]; {
	case verb == "cut" && len(names) >= 1 && len(names) <= 2, verb == "mend" && len(names) <= 2:
		return d.setCut(names, verb == "cut")
	case verb == "link" && len(names) <= 1:
		return d.printLink(ctx, names)
	case verb == "status" && len(names) == 0:
		return d.printStatus(ctx)
	case verb == "quit", verb == "exit":
		return errQuit
	case verb == "help":
		d.say(help)
		return nil
	}
	return fmt.Errorf("%q is not a command of the demo; those for the shell go in another terminal.\n%s", strings.Join(words, " "), help)
}

// setCut cuts or mends the links that have all the named machines at their ends.
func (d *demo) setCut(names []string, cut bool) error {
	named, err := find(names)
	if err != nil {
		return err
	}
	if len(named) == 2 && named[0] == named[1] {
		return errors.New("a link has two ends: name two different nodes, or only one")
	}
	for ends, l := range d.network.links {
		if !slices.ContainsFunc(named, func(i int) bool { return i != ends[0] && i != ends[1] }) {
			l.setCut(cut)
		}
	}
	d.printLinks()
	if cut {
		d.say("As with a real cut, the nodes take some seconds to notice.")
	}
	return nil
}

func (d *demo) printLinks() {
	for b := range machines {
		for a := range b {
			l := d.network.links[pair{a, b}]
			state := l.rtt.String()
			if l.whenMended() != nil {
				state = "cut"
			}
			d.say("  %-18s %s", machines[a].name+" - "+machines[b].name, state)
		}
	}
}

func (d *demo) printStatus(ctx context.Context) error {
	for i, m := range machines {
		status, err := d.client(i).Status(ctx)
		if err != nil {
			return err
		}
		d.say("  %-9s %s", m.name, cli.Message(status.Health.Summary))
	}
	d.printLinks()
	return nil
}

func (d *demo) printLink(ctx context.Context, names []string) error {
	named, err := find(names)
	if err != nil {
		return err
	}
	console, err := d.client(append(named, 0)[0]).WebLink(ctx)
	if err == nil {
		d.say("%s", console.URL)
	}
	return err
}

// find returns the places of some machines in the list of them.
func find(names []string) (found []int, err error) {
	var all []string
	for _, m := range machines {
		all = append(all, m.name)
	}
	for _, name := range names {
		i := slices.Index(all, name)
		if i < 0 {
			return nil, fmt.Errorf("there is no node %q: name one of %s", name, strings.Join(all, ", "))
		}
		found = append(found, i)
	}
	return found, nil
}

// shellWord quotes a path, if it needs that to be pasted into a shell.
func shellWord(path string) string {
	if strings.Trim(strings.ToLower(path), "abcdefghijklmnopqrstuvwxyz0123456789/._-") == "" {
		return path
	}
	return "'" + strings.ReplaceAll(cli.Message(path), "'", `'\''`) + "'"
}
