package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/fluidfs/fluidfs/internal/cli"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
	"github.com/fluidfs/fluidfs/internal/node"
)

const maxKeyFileBytes = 64 << 10

// secretFlags are the two ways to give one secret. Neither takes the secret
// itself, which other users could read in the list of processes.
type secretFlags struct {
	cmd               *cobra.Command
	fileFlag, askFlag string
	file              string
	ask               bool
	newQuestion       string
}

func newSecretFlags(cmd *cobra.Command, fileFlag, askFlag, fileHelp string) *secretFlags {
	s := &secretFlags{cmd: cmd, fileFlag: fileFlag, askFlag: askFlag, newQuestion: "New passphrase: "}
	cmd.Flags().StringVar(&s.file, fileFlag, "", fileHelp)
	cli.Paths(cmd.Flags(), fileFlag)
	cmd.Flags().BoolVar(&s.ask, askFlag, false, "the same, with a passphrase that is typed at the terminal")
	return s
}

func keyFlags(cmd *cobra.Command, fileHelp string) *secretFlags {
	return newSecretFlags(cmd, "key-file", "ask-passphrase", fileHelp)
}

// forBuckets makes the terminal the default. A secret that is new to the data directory
// need not be new to the buckets.
func (s *secretFlags) forBuckets() {
	s.newQuestion = "Passphrase of the buckets (a new one, if they are empty): "
	if s.file == "" && !s.cmd.Flags().Changed(s.askFlag) {
		s.ask = term.IsTerminal(int(os.Stdin.Fd()))
	}
}

// optional checks the flags, once they have been parsed.
func (s *secretFlags) optional() (node.Secret, error) {
	switch {
	case s.cmd.Flags().Changed(s.fileFlag) && s.file == "":
		// An unset shell variable must not lead to a node that is not encrypted.
		return node.Secret{}, fmt.Errorf("--%s is empty: name a file", s.fileFlag)
	case s.file != "" && s.ask:
		return node.Secret{}, fmt.Errorf("--%s and --%s exclude each other: give one", s.fileFlag, s.askFlag)
	case s.file != "":
		secret, err := readKeyFile(s.file)
		if err != nil {
			return node.Secret{}, fmt.Errorf("--%s %q: %w", s.fileFlag, s.file, err)
		}
		return node.Secret{File: s.file, Get: func(bool) ([]byte, error) { return secret, nil }}, nil
	case s.ask && !term.IsTerminal(int(os.Stdin.Fd())):
		return node.Secret{}, fmt.Errorf("--%s needs a terminal: put the passphrase in a file or a pipe, and name that with --%s", s.askFlag, s.fileFlag)
	case s.ask:
		return node.Secret{Get: s.prompt}, nil
	}
	return node.Secret{}, nil
}

func (s *secretFlags) required() (node.Secret, error) {
	secret, err := s.optional()
	if err == nil && secret.Get == nil {
		err = fmt.Errorf("a key is missing: give --%s or --%s", s.fileFlag, s.askFlag)
	}
	return secret, err
}

func readKeyFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxKeyFileBytes+1))
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	if len(data) > maxKeyFileBytes {
		return nil, fmt.Errorf("it has more than %d KiB: name a file that holds only the key or passphrase", maxKeyFileBytes>>10)
	}
	return crypt.ParseSecret(data)
}

func (s *secretFlags) prompt(isNew bool) ([]byte, error) {
	ask := func(question string) ([]byte, error) {
		typed, err := readUnseen(s.cmd.Context(), s.cmd.ErrOrStderr(), question)
		if err == nil {
			typed, err = crypt.ParseSecret(typed)
		}
		if err != nil {
			return nil, fmt.Errorf("the passphrase: %w", err)
		}
		return typed, nil
	}
	if !isNew {
		return ask("Passphrase: ")
	}
	secret, err := ask(s.newQuestion)
	if err != nil {
		return nil, err
	}
	again, err := ask("The same again: ")
	if err == nil && !bytes.Equal(secret, again) {
		return nil, errors.New("the two passphrases differ: try again")
	}
	return secret, err
}

// readUnseen reads a line from the terminal, and leaves that as it found it even
// after Ctrl-C.
func readUnseen(ctx context.Context, out io.Writer, question string) ([]byte, error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, err
	}
	_, _ = io.WriteString(out, question)
	defer func() { _, _ = io.WriteString(out, "\n") }()
	type answer struct {
		line []byte
		err  error
	}
	answered := make(chan answer, 1)
	go func() {
		line, err := term.ReadPassword(fd)
		answered <- answer{line, err}
	}()
	select {
	case a := <-answered:
		return a.line, a.err
	case <-ctx.Done():
		return nil, errors.Join(context.Cause(ctx), term.Restore(fd, state))
	}
}
