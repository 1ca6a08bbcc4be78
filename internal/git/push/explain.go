package push

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"syscall"

	"packd/internal/base/limits"
	"packd/internal/git/fsck"
	"packd/internal/git/gate"
	"packd/internal/git/repo"
)

const smallerPushAdvice = "Push the history in smaller steps, keep large files in Git LFS, or ask for a higher limit."

func (a *attempt) retryAdvice() string {
	return "Push again. If it fails again, tell the server's administrator about push " + string(a.ID) + "."
}

func isLimit(err error) bool {
	_, ok := errors.AsType[*limits.Error](err)
	return ok
}

// stepError adds to an error what the push was doing. That is for the log: describe leaves it out.
type stepError struct {
	doing string
	err   error
}

func (e *stepError) Error() string { return e.doing + ": " + e.err.Error() }
func (e *stepError) Unwrap() error { return e.err }

// inStep wraps err, unless it is nil, in a stepError.
func inStep(doing string, err error) error {
	if err == nil {
		return nil
	}
	return &stepError{doing, err}
}

// explain turns the failure of a step into a refusal.
func (a *attempt) explain(err error) gate.Refusal {
	var (
		refusal *gate.Refusal
		excess  *limits.Error
	)
	switch {
	case errors.As(err, &refusal):
		return *refusal
	case errors.As(err, &excess):
		return a.opts.overLimit(excess, smallerPushAdvice)
	case errors.Is(err, context.Canceled):
		return gate.Refusal{Reason: "push interrupted", Advice: "The connection closed, or the server is stopping. Push again."}
	}
	a.logFailure(err)
	return gate.Refusal{Reason: "failed to update ref", Advice: a.describe(err) + "\n" + a.retryAdvice()}
}

// overLimit returns the refusal for a limit. A busy server's own text says what to do.
func (o *Options) overLimit(excess *limits.Error, advice string) gate.Refusal {
	if o.OverLimit != nil {
		o.OverLimit(excess)
	}
	if excess.Busy {
		advice = ""
	}
	return gate.Refusal{Reason: excess.Error(), Advice: advice}
}

// fromGate keeps a gate's own failures from the pusher: they may name services and secrets.
func (a *attempt) fromGate(doing string, err error) error {
	var refusal *gate.Refusal
	if err == nil || a.opts.GitDefaults || errors.As(err, &refusal) || isLimit(err) || errors.Is(err, context.Canceled) {
		return err
	}
	a.logFailure(inStep(doing, err))
	reason := "internal server error"
	if a.opts.PublicReason != nil {
		if public, ok := a.opts.PublicReason(err); ok {
			reason = public
		}
	}
	return &gate.Refusal{Reason: reason, Advice: a.retryAdvice()}
}

// unpackFailed records why the pack was not taken, and returns the refusal for all commands.
func (a *attempt) unpackFailed(err error) error {
	var (
		fault *fsck.Error
		errno syscall.Errno
	)
	a.unpackError = a.describe(err)
	switch {
	case errors.Is(err, repo.ErrMaxInput):
		size, advice := a.packLimit()
		a.unpackError = fmt.Sprintf("the pack exceeds the limit of %s", size)
		return &gate.Refusal{Reason: a.unpackError, Advice: advice}
	case isLimit(err):
		return err
	case errors.As(err, &fault):
		return &gate.Refusal{Reason: "unpacker error", Advice: fmt.Sprintf("%s\nRewrite the history without this object. If it is harmless, "+
			"the repository's\nadministrator can set receive.fsck.%s to 'ignore'.", a.unpackError, fault.Message)}
	case errors.As(err, &errno), errors.Is(err, context.Canceled):
		return &gate.Refusal{Reason: "unpacker error", Advice: a.explain(inStep("receive the pack", err)).Advice}
	}
	return &gate.Refusal{
		Reason: "unpacker error",
		Advice: a.unpackError + "\nCheck your repository with 'git fsck --strict', mend what it finds, and push again.",
	}
}

// describe phrases an error for the pusher, leaving out the server's paths and addresses.
func (a *attempt) describe(err error) string {
	if step, ok := errors.AsType[*stepError](err); ok {
		err = step.err
	}
	var errno syscall.Errno
	if !a.opts.GitDefaults && errors.As(err, &errno) {
		return "the server could not read or write: " + errno.Error()
	}
	return err.Error()
}

func (a *attempt) moved() *gate.Refusal {
	if a.opts.Moved == nil {
		return nil
	}
	return a.opts.Moved()
}

func (a *attempt) checkMoved() error {
	if cause := a.moved(); cause != nil {
		return cause
	}
	return nil
}

// explainIfMoved gives the refused commands the true cause, if the repository is no longer where it was.
func (a *attempt) explainIfMoved() {
	if !slices.ContainsFunc(a.Commands, func(c *gate.Command) bool { return c.Refusal() != nil }) {
		return
	}
	cause := a.moved()
	if cause == nil {
		return
	}
	if a.unpackError != "" {
		a.unpackError = cause.Reason
	}
	for _, c := range a.Commands {
		c.Reword(*cause)
	}
}

func (a *attempt) logFailure(err error) {
	if a.opts.Log != nil && !a.logged && a.moved() == nil {
		a.logged = true // the failure of a transaction comes once for each ref
		a.opts.Log.Error("push failed", "push", a.ID, "repo", a.Repo, "user", a.User, "error", err)
	}
}
